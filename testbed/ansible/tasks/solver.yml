- name: See whether the host has the solver, which only the full install brings
  ansible.builtin.shell: ls -d /opt/mpathd/lib/python*/site-packages/cvxpy || true
  check_mode: false
  changed_when: false
  register: solver
