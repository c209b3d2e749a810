- name: Stop
  ansible.builtin.import_playbook: stop.yml

- name: Remove mpathd, its files and its user
  hosts: mpathd
  become: true
  gather_facts: false
  tasks:
    - name: Look for other nodes
      ansible.builtin.find:
        paths: /etc/mpathd
        patterns: "*.toml"
        excludes: "{{ inventory_hostname }}.toml"
      register: others

    - name: Remove the node file alone, since other nodes need the rest
      ansible.builtin.file:
        path: "{{ mpathd_node_file }}"
        state: absent
      when: others.matched > 0

    - name: Remove everything
      when: others.matched == 0
      block:
        - name: Remove the files
          ansible.builtin.file:
            path: "{{ item }}"
            state: absent
          loop:
            - /etc/systemd/system/mpathd@.service
            - /etc/sysusers.d/mpathd.conf
            - /etc/mpathd
            - /opt/mpathd
            - /var/lib/mpathd
          register: files

        - name: Have systemd forget the unit
          ansible.builtin.systemd:
            daemon_reload: true
          when: files is changed

        - name: Remove the user
          ansible.builtin.user:
            name: mpathd
            state: absent
