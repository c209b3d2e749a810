- name: Install mpathd and its unit
  hosts: mpathd
  become: true
  gather_facts: false
  tasks:
    - name: Install
      ansible.builtin.import_tasks: tasks/package.yml
