- name: Start the overlay, or bring a running one in line with the export
  hosts: mpathd
  become: true
  gather_facts: false
  tasks:
    - name: Make the folder
      ansible.builtin.file:
        path: /etc/mpathd
        state: directory
        mode: "0755"

    - name: Send the key
      ansible.builtin.copy:
        src: "{{ inventory_dir }}/mesh.key"
        dest: /etc/mpathd/
        owner: mpathd
        group: mpathd
        mode: "0600"
      diff: false

    - name: Send the controller's file
      ansible.builtin.copy:
        src: "{{ inventory_dir }}/law"
        dest: /etc/mpathd/
        directory_mode: "0755"
        mode: "0644"
      when: mpathd_has_law

    # The file is tried beside the key, because the key's path is relative to it.
    - name: Send the node file, if the installed mpathd accepts it
      ansible.builtin.copy:
        src: "{{ inventory_dir }}/nodes/{{ inventory_hostname }}.toml"
        dest: "{{ mpathd_node_file }}"
        mode: "0644"
        validate: >-
          sh -c 'trial=/etc/mpathd/.trial.toml; cp "$0" $trial && /opt/mpathd/bin/mpathd check $trial;
          status=$?; rm -f $trial; exit $status' %s

    - name: Start the daemon, now and at boot
      ansible.builtin.systemd:
        name: "{{ mpathd_unit }}"
        state: started
        enabled: true

    # Always, so that an interrupted run and what `mpathd set` changed are both made good.
    - name: Reload
      ansible.builtin.command:
        argv: [/opt/mpathd/bin/mpathd, reload, --json, --socket, "{{ mpathd_socket }}"]
      register: reload
      changed_when: reload.rc == 0 and (reload.stdout | from_json).changed | length > 0
      failed_when: reload.rc != 0 and 'restart it' not in reload.stderr

    - name: Restart for what a reload cannot change
      ansible.builtin.systemd:
        name: "{{ mpathd_unit }}"
        state: restarted
      when: reload.rc | default(0) != 0

    - name: Wait for the links
      ansible.builtin.import_tasks: tasks/ready.yml
