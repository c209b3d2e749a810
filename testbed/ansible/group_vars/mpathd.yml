# Defaults; change them with -e. Relative paths start at the current directory.

# A folder with wheels of every dependency. If it is given, the hosts need no package index.
mpathd_wheels: ""
# The wheel of mpathd itself; by default the one in mpathd_wheels.
mpathd_wheel: ""
# "node" has what a router needs; "full" adds the solvers, the plots and Scapy.
mpathd_install: node
mpathd_python: python3
# A Python on this machine with mpathd in full. It makes the result if the hosts have no solver.
mpathd_local_python: python3
mpathd_pip_options: []
# Where experiment.yml puts result.json.
mpathd_out: "{{ inventory_dir }}/result"
# Seconds to wait for links to come up, and for all nodes to join a run.
mpathd_patience: 120

mpathd_unit: "mpathd@{{ inventory_hostname }}.service"
mpathd_node_file: "/etc/mpathd/{{ inventory_hostname }}.toml"
mpathd_socket: "/run/mpathd/{{ inventory_hostname }}/control.sock"
mpathd_agent: [/opt/mpathd/bin/python, -P, -m, mpathd.lab.agent]
mpathd_cwd: "{{ lookup('ansible.builtin.env', 'PWD') }}"
