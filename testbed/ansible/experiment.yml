- name: Run the scenario's traffic and events, and bring back the result
  hosts: mpathd
  become: true
  gather_facts: false
  any_errors_fatal: true
  vars:
    out: "{{ [mpathd_cwd, mpathd_out | expanduser] | path_join }}"
    scenario: "{{ scratch.path }}/scenario.toml"
    # The longest scenario lasts a day; the agents bound their own waits.
    longest: 90000
  tasks:
    - name: Refuse to replace a result, or to leave a node out
      ansible.builtin.assert:
        that:
          - (out ~ '/result.json') is not exists
          - ansible_play_hosts | length == groups.mpathd | length
        fail_msg: A run needs every host, and a mpathd_out that holds no result.json ({{ out }}).
        quiet: true
      run_once: true

    - name: Read the node file
      ansible.builtin.stat:
        path: "{{ mpathd_node_file }}"
      register: node_file

    - name: Require the export's overlay
      vars:
        exported: "{{ inventory_dir }}/nodes/{{ inventory_hostname }}.toml"
      ansible.builtin.assert:
        that: node_file.stat.checksum | default('') == lookup('file', exported, rstrip=false) | checksum
        fail_msg: The host's node file is not the export's; run start.yml first.
        quiet: true

    - name: Look for the solver
      ansible.builtin.import_tasks: tasks/solver.yml
      run_once: true

    # Now, so that no run is made in vain.
    - name: Require that this machine can make the result, if the hosts cannot
      when: not solver.stdout
      run_once: true
      block:
        - name: Read the hosts' version
          ansible.builtin.command:
            argv: [/opt/mpathd/bin/mpathd, --version]
          changed_when: false
          register: theirs

        - name: Read this machine's version
          ansible.builtin.command:
            argv:
              - "{{ mpathd_local_python }}"
              - -Pc
              - import mpathd.lab.agent.merge; print("mpathd", mpathd.__version__)
          delegate_to: localhost
          become: false
          changed_when: false
          failed_when: false
          register: ours

        - name: Require the same version, in full
          ansible.builtin.assert:
            that: ours.stdout | default('') == theirs.stdout
            fail_msg: >-
              The hosts have no solver, so this machine makes the result, and {{ mpathd_local_python }}
              here needs the full install of {{ theirs.stdout }}. Name another Python with
              -e mpathd_local_python=PATH, or run install.yml with -e mpathd_install=full.
            quiet: true

    - name: Run
      block:
        - name: Make a scratch folder
          ansible.builtin.tempfile:
            state: directory
            prefix: mpathd-
          register: scratch

        - name: Send the scenario
          ansible.builtin.copy:
            src: "{{ inventory_dir }}/{{ item }}"
            dest: "{{ scratch.path }}/"
            mode: "0644"
          loop: "{{ ['scenario.toml'] + (['law'] if mpathd_has_law else []) }}"

        # In the background, since all must run at once however few forks Ansible has.
        - name: Start the agent
          vars:
            record: "{{ scratch.path }}/{{ inventory_hostname }}.json.gz"
            options: [--patience, "{{ mpathd_patience | string }}"]
          ansible.builtin.command:
            argv: "{{ mpathd_agent + ['play', scenario, mpathd_node_file, record] + options }}"
          async: "{{ longest }}"
          poll: 0
          changed_when: true
          register: agent

        - name: Wait for the end of the run
          ansible.builtin.async_status:
            jid: "{{ agent.ansible_job_id }}"
          register: job
          until: job.finished
          delay: 5
          retries: "{{ longest // 5 }}"

        - name: Fetch the record
          ansible.builtin.fetch:
            src: "{{ scratch.path }}/{{ inventory_hostname }}.json.gz"
            dest: "{{ out }}/records/"
            flat: true

        - name: Make the result on this machine
          when: not solver.stdout
          run_once: true
          vars:
            merge: ["{{ mpathd_local_python }}", -P, -m, mpathd.lab.agent, merge]
            files: ["{{ inventory_dir }}/scenario.toml", "{{ out }}/result.json"]
            records: "{{ [out ~ '/records/'] | product(groups.mpathd, ['.json.gz']) | map('join') | list }}"
          ansible.builtin.command:
            argv: "{{ merge + files + records }}"
          delegate_to: localhost
          become: false
          changed_when: true

        # A host is sure to have the version that made the records.
        - name: Make the result on a host
          when: solver.stdout | length > 0
          run_once: true
          block:
            - name: Gather the records on one host
              ansible.builtin.copy:
                src: "{{ out }}/records/{{ item }}.json.gz"
                dest: "{{ scratch.path }}/"
                mode: "0644"
              loop: "{{ groups.mpathd | difference([inventory_hostname]) }}"

            - name: Merge the records
              vars:
                records: "{{ groups.mpathd | product(['.json.gz']) | map('join') | list }}"
              ansible.builtin.command:
                argv: "{{ mpathd_agent + ['merge', scenario, 'result.json'] + records }}"
                chdir: "{{ scratch.path }}"
              changed_when: true

            - name: Fetch the result
              ansible.builtin.fetch:
                src: "{{ scratch.path }}/result.json"
                dest: "{{ out }}/"
                flat: true
      always:
        - name: Remove the scratch folder and the job's file
          ansible.builtin.file:
            path: "{{ item }}"
            state: absent
          loop: "{{ [scratch.path | default(''), agent.results_file | default('')] | select | list }}"
