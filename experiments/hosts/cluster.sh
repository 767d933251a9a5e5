#!/usr/bin/env bash
# Runs a command in a cluster of test hosts on this machine, each with a real sshd.
#
#   cluster.sh [--slurm] COUNT COMMAND...   the command runs on "head", beside node1 to nodeCOUNT
#
# From inside that cluster:
#
#   cluster.sh kill HOST...        end all its processes at once; boot starts its daemons again
#   cluster.sh cut HOST...         set its link down; restore sets it up again
#   cluster.sh freeze HOST...      stop all its processes; thaw lets them continue
#   cluster.sh processes HOST...   list what runs there besides its daemons
#
# Each host has its own network namespace, host name, /dev/shm and temporary folder. The cluster has
# no route to any other network, its keys are made anew, and all of it ends with this script.
# It needs Linux, root, and Debian's iproute2, openssh-server and openssh-client. With --slurm it
# also needs slurmctld, slurmd, slurm-client and munge.
set -euo pipefail
self=$(realpath "$0")
PATH=$PATH:/usr/sbin:/sbin
state=/run/cluster

fail() {
  echo "$1" >&2
  tail "$state"/*.log >&2
  exit 1
}

signal_host() {
  # A process may end between the listing and the signal.
  ip netns pids "$2" | xargs -r kill "-$1" 2> /dev/null || true
}

has_no_process() {
  signal_host KILL "$1"  # one may have been forked after the first listing
  [ -z "$(ip netns pids "$1")" ]
}

boot() {
  ip netns exec "$1" unshare --uts --mount setsid bash "$self" --as-host "$1" \
    < /dev/null >> "$state/$1.log" 2>&1 || fail "$1 does not boot."
}

await() {
  for _ in {1..300}; do
    if "$@" > /dev/null 2>&1; then return; fi
    sleep 0.1
  done
  fail "After 30 s, $* still fails."
}

make_network() {
  ip link set lo up
  ip link add br0 address 02:00:00:00:00:01 type bridge
  ip address add 10.78.0.254/24 dev br0
  ip link set br0 up
  printf '127.0.0.1 localhost\n10.78.0.254 head\n' > $state/hosts
  for host in "${hosts[@]}"; do
    ip netns add "$host"
    ip link add "$host" master br0 up type veth peer name eth0 netns "$host"
    ip -n "$host" -batch - <<< "link set lo up
      link set eth0 addrgenmode none
      address add 10.78.0.${host#node}/24 dev eth0
      link set eth0 up"
    echo "10.78.0.${host#node} $host" >> $state/hosts
  done
  mount --bind $state/hosts /etc/hosts
  sed 's/^hosts:.*/hosts: files/' /etc/nsswitch.conf > $state/nsswitch.conf
  mount --bind $state/nsswitch.conf /etc/nsswitch.conf
}

configure_ssh() {
  ssh-keygen -q -t ed25519 -N '' -f $state/host_key
  ssh-keygen -q -t ed25519 -N '' -f $state/user_key
  echo "node*,10.78.0.* $(cat $state/host_key.pub)" > $state/known_hosts
  for host in "${hosts[@]}"; do
    cp $state/user_key.pub "$state/$host.keys"
  done
  printf '%s\n' "IdentityFile $state/user_key" "IdentitiesOnly yes" "StrictHostKeyChecking yes" \
    "UserKnownHostsFile $state/known_hosts" "KexAlgorithms curve25519-sha256" > $state/ssh_config
  mount --bind $state/ssh_config /etc/ssh/ssh_config
  printf '%s\n' "HostKey $state/host_key" "PidFile none" "UsePAM no" "StrictModes no" \
    "PermitRootLogin prohibit-password" "SetEnv HOME=$state TMPDIR=/run/tmp" > $state/sshd_config
}

start_slurm() {
  mkdir -p /run/munge $state/slurmctld
  (umask 077 && head -c 1024 /dev/urandom > $state/munge.key)
  munged --force --key-file $state/munge.key --log-file $state/munge.log --seed-file $state/seed
  cat > "$SLURM_CONF" << EOF
ClusterName=test
SlurmctldHost=head
SlurmUser=root
StateSaveLocation=$state/slurmctld
SlurmdSpoolDir=$state/slurmd-%n
SlurmdPidFile=$state/slurmd-%n.pid
SlurmctldLogFile=$state/slurmctld.log
SlurmdLogFile=$state/slurmd-%n.log
# Like a control group, this still finds a process whose parent has ended.
ProctrackType=proctrack/pgid
TaskPlugin=task/none
SelectType=select/cons_tres
SlurmdParameters=config_overrides
SlurmdTimeout=30
ReturnToService=2
KillWait=20
GresTypes=gpu
NodeName=node[1-${#hosts[@]}] CPUs=8 Gres=gpu:4
PartitionName=all Nodes=ALL Default=YES
EOF
  # Slurm takes any device file for a GPU, and hands it out in CUDA_VISIBLE_DEVICES.
  for number in {0..3}; do mknod $state/gpu$number c 1 3; done
  echo "Name=gpu File=$state/gpu[0-3]" > $state/gres.conf
  echo CgroupPlugin=cgroup/v1 > $state/cgroup.conf
  slurmctld
}

slurm_is_up() {
  [ "$(sinfo --noheader --states=idle --format=%D)" = "${#hosts[@]}" ]
}

case ${1:-} in
  kill)
    for signal in STOP KILL; do
      for host in "${@:2}"; do signal_host $signal "$host"; done
    done
    # Until its sshd has ended, a host still accepts connections.
    for host in "${@:2}"; do await has_no_process "$host"; done
    ;;
  freeze) for host in "${@:2}"; do signal_host STOP "$host"; done ;;
  thaw) for host in "${@:2}"; do signal_host CONT "$host"; done ;;
  cut) for host in "${@:2}"; do ip link set "$host" down; done ;;
  restore) for host in "${@:2}"; do ip link set "$host" up; done ;;
  boot) for host in "${@:2}"; do boot "$host"; done ;;
  processes)
    for host in "${@:2}"; do
      ip netns pids "$host" | xargs -r ps --no-headers -o pid,args -p |
        grep -Ev '^ *[0-9]+ (sshd|slurmd|slurmstepd)\b' | sed "s/^/$host /" || true
    done
    ;;
  --as-host)
    hostname "$2"
    mount -t tmpfs none /dev/shm
    mount -t tmpfs none /run/tmp
    "$(command -v sshd)" -f $state/sshd_config -o "AuthorizedKeysFile=$state/$2.keys"
    if [ -f $state/slurm.conf ]; then
      # Without /sys/fs/cgroup slurmd does not start. It uses no control group here.
      mount -t tmpfs none /sys/fs/cgroup
      mkdir -p "$state/slurmd-$2"
      SLURM_CONF=$state/slurm.conf slurmd
    fi
    ;;
  --inside)
    mount -t tmpfs none /run
    mount -t tmpfs none /dev/shm
    mkdir $state /run/sshd /run/tmp
    hostname head
    # The hosts share this machine's cores, which MPI and JAX on each of them cannot know.
    export OMPI_MCA_mpi_yield_when_idle=1 PJRT_NPROC=1 OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
    export TMPDIR=/run/tmp SLURM_CONF=$state/slurm.conf
    mapfile -t hosts < <(seq -f node%g "$3")
    make_network
    configure_ssh
    if [ "$2" = slurm ]; then start_slurm; fi
    for host in "${hosts[@]}"; do boot "$host"; done
    for host in "${hosts[@]}"; do await ssh -n "$host" true; done
    if [ "$2" = slurm ]; then await slurm_is_up; fi
    "${@:4}"
    exit  # keeps this shell as process 1, which has to reap the orphans of killed hosts
    ;;
  *)
    kind=ssh
    if [ "${1:-}" = --slurm ]; then kind=slurm && shift; fi
    if [ $# -lt 2 ] || [[ ! $1 =~ ^[1-9][0-9]?$ ]]; then
      sed -n '2,16s/^# \?//p' "$self" >&2
      exit 2
    fi
    exec unshare --net --uts --pid --mount-proc --kill-child bash "$self" --inside $kind "$@"
    ;;
esac
