- name: Stop the overlay, and keep it installed
  hosts: mpathd
  become: true
  gather_facts: false
  tasks:
    - name: Look for the unit
      ansible.builtin.stat:
        path: /etc/systemd/system/mpathd@.service
      register: unit_file

    - name: Stop the daemon, now and at boot
      ansible.builtin.systemd:
        name: "{{ mpathd_unit }}"
        state: stopped
        enabled: false
      when: unit_file.stat.exists
