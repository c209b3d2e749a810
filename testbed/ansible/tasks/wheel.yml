- name: Install the wheel from a scratch folder
  when: not ansible_check_mode
  vars:
    pip: /opt/mpathd/bin/pip install --no-cache-dir --disable-pip-version-check --quiet
    needs: "{{ './mpathd-*.whl' if full_install | bool else '-r requirements-node.txt' }}"
  block:
    - name: Make a scratch folder
      ansible.builtin.tempfile:
        state: directory
        prefix: mpathd-
      register: scratch

    - name: Send the wheel, and the list of what a router needs
      ansible.builtin.copy:
        src: "{{ item }}"
        dest: "{{ scratch.path }}/"
        mode: "0644"
      loop:
        - "{{ wheel_files[0] }}"
        - "{{ playbook_dir }}/../../requirements-node.txt"

    # By force, since pip passes over a wheel whose version is installed already.
    - name: Replace an installed mpathd, and see whether its dependencies still do
      ansible.builtin.shell:
        chdir: "{{ scratch.path }}"
        cmd: |
          set -e
          umask 022
          rm -rf /opt/mpathd/installed
          if [ -e /opt/mpathd/bin/mpathd ]; then
              {{ pip }} {{ mpathd_pip_options | map('quote') | join(' ') }} \
                  --no-index --force-reinstall --no-deps ./mpathd-*.whl
              # With no index, this succeeds only if nothing is left to install.
              if {{ pip }} --no-index {{ needs }} >&2; then echo complete; fi
          fi
      changed_when: true
      register: replaced

    # As one archive, because each file that Ansible copies costs several round trips.
    - name: Send the dependencies
      when: mpathd_wheels | length > 0 and 'complete' not in replaced.stdout_lines
      block:
        - name: Name an archive
          ansible.builtin.tempfile:
            suffix: .tar
          delegate_to: localhost
          become: false
          register: archive

        - name: Pack the dependencies
          ansible.builtin.command:
            argv: [tar, -chf, "{{ archive.path }}", -C, "{{ wheel_folder }}", --exclude=mpathd-*, .]
          delegate_to: localhost
          become: false
          changed_when: true

        - name: Send the archive
          ansible.builtin.copy:
            src: "{{ archive.path }}"
            dest: "{{ scratch.path }}/wheels.tar"
            mode: "0644"
      always:
        - name: Remove the archive
          ansible.builtin.file:
            path: "{{ archive.path }}"
            state: absent
          delegate_to: localhost
          become: false
          when: archive.path is defined

    - name: Install into /opt/mpathd
      when: "'complete' not in replaced.stdout_lines"
      vars:
        options: >-
          {{ (mpathd_pip_options + (['--no-index', '--find-links', 'wheels'] if mpathd_wheels else []))
             | map('quote') | join(' ') }}
      ansible.builtin.shell:
        chdir: "{{ scratch.path }}"
        cmd: |
          set -e
          umask 022
          mkdir -p /etc/sysusers.d wheels
          if [ -e wheels.tar ]; then tar -xf wheels.tar --no-same-owner -C wheels; fi
          if [ ! -x /opt/mpathd/bin/pip ]; then {{ mpathd_python | quote }} -m venv /opt/mpathd; fi
          {{ pip }} {{ options }} {{ needs }}
          {{ pip }} {{ options }} --no-deps ./mpathd-*.whl
          /opt/mpathd/bin/mpathd --version
      changed_when: true
  always:
    - name: Remove the scratch folder
      ansible.builtin.file:
        path: "{{ scratch.path }}"
        state: absent
      when: scratch.path is defined
