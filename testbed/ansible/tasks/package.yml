- name: Require a known kind of install
  ansible.builtin.assert:
    that: mpathd_install in ['node', 'full']
    fail_msg: mpathd_install must be node or full, not {{ mpathd_install }}.
    quiet: true

- name: Find the wheel
  vars:
    folder: "{{ [mpathd_cwd, mpathd_wheels | expanduser] | path_join }}"
    in_folder: "{{ query('fileglob', folder ~ '/mpathd-*.whl') if mpathd_wheels else [] }}"
    given: "{{ [mpathd_cwd, mpathd_wheel | expanduser] | path_join }}"
  ansible.builtin.set_fact:
    wheel_folder: "{{ folder }}"
    wheel_files: "{{ [given] if mpathd_wheel else in_folder }}"

- name: Require one wheel
  ansible.builtin.assert:
    that: wheel_files | length == 1 and wheel_files[0] is file
    fail_msg: >-
      Give -e mpathd_wheel=FILE, or -e mpathd_wheels=FOLDER with exactly one wheel of mpathd in it.
      Looked at {{ wheel_files }}.
    quiet: true

# Builds are told apart by their contents, since two may bear one version.
- name: Identify the wheel
  ansible.builtin.stat:
    path: "{{ wheel_files[0] }}"
    follow: true
    checksum_algorithm: sha256
  delegate_to: localhost
  become: false
  register: wheel

- name: Look for the solver
  ansible.builtin.import_tasks: solver.yml

# A full install stays full, or an upgrade would leave its solver out of date.
- name: Choose between the full install and the small one
  vars:
    wanted: "{{ mpathd_install == 'full' or solver.stdout | length > 0 }}"
  ansible.builtin.set_fact:
    full_install: "{{ wanted }}"
    mark_path: /opt/mpathd/installed/{{ wheel.stat.checksum }}{{ '' if wanted | bool else '-node' }}

- name: Look for the mark of this wheel
  ansible.builtin.stat:
    path: "{{ mark_path }}"
  register: mark

- name: Install the wheel
  ansible.builtin.include_tasks: wheel.yml
  when: not mark.stat.exists

- name: Install the unit and its user's description
  ansible.builtin.copy:
    src: "{{ playbook_dir }}/../../systemd/{{ item.key }}"
    dest: "{{ item.value }}"
    mode: "0644"
  loop:
    - {key: mpathd@.service, value: /etc/systemd/system/}
    - {key: mpathd.sysusers, value: /etc/sysusers.d/mpathd.conf}
  register: unit_files

- name: Put what is new into service
  when: not mark.stat.exists or unit_files is changed
  block:
    - name: Make the user, and restart the daemon if it runs
      ansible.builtin.shell: |
        set -e
        systemd-sysusers /etc/sysusers.d/mpathd.conf
        systemctl daemon-reload
        if systemctl is-active --quiet {{ mpathd_unit | quote }}; then
            systemctl restart {{ mpathd_unit | quote }}
            echo restarted
        fi
      changed_when: true
      register: restart

    - name: Wait for the links
      ansible.builtin.import_tasks: ready.yml
      when: restart.stdout | default('') == 'restarted'

    # Last, so that an interrupted run is repeated in full.
    - name: Mark the wheel as installed
      ansible.builtin.file:
        path: "{{ mark_path }}"
        state: directory
        mode: "0755"
