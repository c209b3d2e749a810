"""What pyproject.toml cannot express: the C engine, and the scenarios' place in the wheel."""

from glob import glob

from setuptools import Extension, find_packages, setup

setup(
    packages=[*find_packages(include=["mpathd", "mpathd.*"]), "mpathd.scenarios"],
    package_dir={"mpathd": "mpathd", "mpathd.scenarios": "testbed/scenarios"},
    package_data={
        "": ["py.typed", "*.pyi", "*.lua", "*.css", "*.html"],
        "mpathd.scenarios": ["*.toml"],
    },
    include_package_data=False,
    ext_modules=[
        Extension(
            "mpathd.engine._engine",
            sources=sorted(glob("mpathd/engine/src/**/*.c", recursive=True)),
            depends=sorted(glob("mpathd/engine/src/**/*.h", recursive=True)),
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
            libraries=["m"],
        )
    ],
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
