- name: Upgrade mpathd, a host at a time, stopping at the first that fails
  hosts: mpathd
  become: true
  gather_facts: false
  serial: "{{ mpathd_serial | default(1) }}"
  any_errors_fatal: true
  tasks:
    - name: Install
      ansible.builtin.import_tasks: tasks/package.yml
