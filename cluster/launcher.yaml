# A Ray cluster on machines that you can reach by SSH. Put in their addresses, your user name and a key.
# Each needs Python 3.11 (the same minor version on all) with venv, and rsync. From the repository's root:
#   rm -rf dist && python -m build --wheel
#   ray up cluster/launcher.yaml
#   ray exec cluster/launcher.yaml '~/testbed-env/bin/testbed run large --address auto --fidelity block'
#   ray down cluster/launcher.yaml
cluster_name: cusum-testbed
auth_mode: token

provider:
  type: local
  head_ip: 192.0.2.1
  worker_ips: [192.0.2.2, 192.0.2.3]

auth:
  ssh_user: ubuntu
  # `ray up` copies this key to the head, which logs in to the workers with it. Make one for this cluster alone.
  ssh_private_key: ~/.ssh/cusum-testbed

file_mounts:
  ~/testbed-wheel: ./dist

setup_commands:
  - python3.11 -m venv ~/testbed-env
  - ~/testbed-env/bin/pip install "ray[default]==2.61.0" ~/testbed-wheel/cusum_testbed-*.whl
  # A rebuilt wheel has the same version, so the line above keeps the old one.
  - ~/testbed-env/bin/pip install --force-reinstall --no-deps ~/testbed-wheel/cusum_testbed-*.whl
  # The launcher itself calls `ray` on the nodes.
  - grep -q testbed-env ~/.bashrc || echo 'export PATH=~/testbed-env/bin:$PATH' >> ~/.bashrc

head_start_ray_commands:
  - ~/testbed-env/bin/ray stop
  - >-
    ~/testbed-env/bin/ray start --head --port=6379 --dashboard-host=127.0.0.1 --disable-usage-stats
    --autoscaling-config=~/ray_bootstrap_config.yaml

worker_start_ray_commands:
  - ~/testbed-env/bin/ray stop
  - ~/testbed-env/bin/ray start --address=$RAY_HEAD_IP:6379
