- name: Wait until every link is up
  ansible.builtin.command:
    argv: "{{ mpathd_agent + ['ready', mpathd_node_file, '--patience', mpathd_patience | string] }}"
  changed_when: false
