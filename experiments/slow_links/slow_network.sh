#!/usr/bin/env bash
# Runs a command on MPI ranks that each have a network namespace and a rate-limited link, over TCP.
#
#   slow_network.sh RANKS RATE COMMAND...     RATE is as tc takes it (10mbit), or "none"
#   slow_network.sh --rate RATE [RANK]        from one of the ranks: change every link, or one
#
# It all lives in namespaces that end with this script, so there is nothing to clean up, even after
# SIGKILL. Needs Linux, iproute2, and the mpiexec of crjax's environment on PATH.
set -euo pipefail
self=$(realpath "$0")
PATH=$PATH:/usr/sbin:/sbin

shape() {
  # The queue is long enough to drop nothing, which would hurt the star-shaped baselines most.
  local queue="tbf rate $1 burst ${BURST:-4kb} limit 64mb" rank
  [ "$1" != none ] || queue="pfifo limit 10000"
  for rank in ${2:-$(seq 0 $((SLOW_RANKS - 1)))}; do
    tc -n switch qdisc replace dev "port$rank" root $queue
    tc -n "rank$rank" qdisc replace dev eth0 root $queue
  done
}

case ${1:-} in
  --rate) shape "${@:2}" ;;
  --as-rank) exec nsenter --net="/run/netns/rank$OMPI_COMM_WORLD_RANK" "${@:2}" ;;
  --inside)
    export SLOW_RANKS=$2
    mount -t tmpfs none /run
    ip netns attach switch $$
    ip link set lo up
    ip link add br0 type bridge
    ip address add 10.77.255.254/16 dev br0
    ip link set br0 up
    for ((rank = 0; rank < SLOW_RANKS; rank++)); do
      ip netns add "rank$rank"
      ip link add "port$rank" master br0 up type veth peer name eth0 netns "rank$rank"
      ip -n "rank$rank" -batch - <<< "link set lo up
        link set eth0 addrgenmode none
        address add 10.77.$((rank / 250)).$((rank % 250 + 1))/16 dev eth0
        link set eth0 up"
    done
    shape "$3"
    export PMIX_MCA_ptl_base_if_include=br0 PMIX_MCA_ptl_base_remote_connections=1
    export PRTE_MCA_if_include=br0 TMPDIR=/run
    mpiexec --allow-run-as-root --oversubscribe --bind-to none -n "$SLOW_RANKS" \
      --mca pml ob1 --mca btl tcp,self --mca btl_tcp_if_include 10.77.0.0/16 --mca coll ^han,sm \
      bash "$self" --as-rank "${@:4}"
    ;;
  *)
    [ $# -ge 3 ] || { sed -n '2,5s/^# \?//p' "$self" >&2; exit 2; }
    user=()
    [ "$(id -u)" = 0 ] || user=(--map-root-user)
    exec unshare "${user[@]}" --net --pid --mount-proc --kill-child bash "$self" --inside "$@"
    ;;
esac
