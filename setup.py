"""What pyproject.toml cannot express: the C modules, and the scenarios' place in the wheel."""

from glob import glob

from setuptools import Extension, find_packages, setup


def c_module(name: str) -> Extension:
    """Built from all of the folder `src` beside it."""
    folder = "/".join([*name.split(".")[:-1], "src"])
    return Extension(
        name,
        sources=sorted(glob(f"{folder}/**/*.c", recursive=True)),
        depends=sorted(glob(f"{folder}/**/*.h", recursive=True)),
        define_macros=[("Py_LIMITED_API", "0x030B0000")],
        py_limited_api=True,
        extra_compile_args=[
            "-O3",
            "-std=gnu11",
            "-Wall",
            "-Wextra",
            "-fvisibility=hidden",
            "-pthread",
        ],
        extra_link_args=["-pthread"],
        libraries=["m", "dl"],  # dlopen is in libc itself only from glibc 2.34 on
    )


setup(
    packages=[*find_packages(include=["mpathd", "mpathd.*"]), "mpathd.scenarios"],
    package_dir={"mpathd": "mpathd", "mpathd.scenarios": "testbed/scenarios"},
    package_data={
        "": ["py.typed", "*.pyi", "*.lua", "*.css", "*.html"],
        "mpathd.scenarios": ["*.toml", "traces/*"],
    },
    include_package_data=False,
    ext_modules=[c_module("mpathd.engine._engine"), c_module("mpathd.lab.emulator._emulator")],
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
