#!/bin/bash
# Run a command beside a throwaway one-node SLURM:
#
#     sudo cluster/slurm/single-node.sh bash
#
# It needs root and Debian's slurm-wlm, munge and iproute2. Everything runs in a network namespace
# that has only loopback, and the daemons stop when the command ends.
set -euo pipefail

if [[ $# -eq 0 ]]; then
    echo "usage: $0 COMMAND [ARGUMENT...]" >&2
    exit 2
fi
if [[ ${SWEEPFARM_IN_NAMESPACE:-} != yes ]]; then
    SWEEPFARM_IN_NAMESPACE=yes exec unshare --net -- bash "$0" "$@"
fi
unset SWEEPFARM_IN_NAMESPACE
PATH=$PATH:/usr/sbin:/sbin
ip link set lo up
# glibc resolves nothing for SLURM while 127.0.0.1 is the only address.
ip address add 127.0.0.2/8 dev lo

state=$(mktemp -d /tmp/slurm-XXXXXX)
chmod 755 "$state"
daemons=()
stop() {
    if [[ ${#daemons[@]} -eq 3 ]]; then
        timeout 10 scancel --user root || true
        for _ in {1..30}; do
            [[ -z $(timeout 5 squeue --noheader) ]] && break
            sleep 0.5
        done
    fi
    kill "${daemons[@]}" 2>/dev/null || true
    wait
    rm -rf "$state"
}
trap stop EXIT

node=$(hostname -s)
export SLURM_CONF=$state/slurm.conf
# The node claims more than it may have, so that a driver and several workers fit on a laptop.
cat >"$SLURM_CONF" <<CONF
ClusterName=sweepfarm
SlurmctldHost=$node(127.0.0.1)
SlurmUser=root
AuthInfo=socket=$state/munge.socket
StateSaveLocation=$state/controller
SlurmdSpoolDir=$state/node
SlurmctldPidFile=$state/slurmctld.pid
SlurmdPidFile=$state/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
ReturnToService=2
NodeName=$node NodeAddr=127.0.0.1 CPUs=8 RealMemory=64000
PartitionName=main Nodes=$node Default=YES MaxTime=INFINITE State=UP
CONF

(umask 077 && head -c 128 /dev/urandom >"$state/munge.key")
munged --foreground --socket "$state/munge.socket" --key-file "$state/munge.key" \
    --pid-file "$state/munged.pid" --seed-file "$state/munge.seed" &>"$state/munged.log" &
daemons+=($!)
for _ in {1..100}; do
    [[ -S $state/munge.socket ]] && break
    sleep 0.1
done
mkdir "$state/controller" "$state/node"
slurmctld -D &>"$state/slurmctld.log" &
daemons+=($!)
slurmd -D -N "$node" &>"$state/slurmd.log" &
daemons+=($!)

deadline=$((SECONDS + 60))
until [[ $(timeout 5 sinfo --noheader --format %T 2>/dev/null) == idle ]]; do
    if ((SECONDS > deadline)); then
        echo "SLURM did not start:" >&2
        tail -n 20 "$state"/*.log >&2
        exit 1
    fi
    sleep 0.5
done
"$@"
