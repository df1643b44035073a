#!/bin/bash
# Plays the commands of SLURM, PBS, SGE and LSF, by the name that it is called under.
# A job is a process. With the file `hold`, jobs wait for ever; with `refuse`, none is accepted.
queue=$(dirname "$0")
id=${*: -1}
is_alive() { [[ -e $queue/$id.job ]]; }

case $(basename "$0") in
sbatch | qsub | bsub)
    [[ -e $queue/refuse ]] && { echo "no such queue" >&2; exit 1; }
    id=$$
    cat "$@" >"$queue/$id.sh"
    touch "$queue/$id.job"
    logs=$(sed -nE 's|^#[A-Z$]+ -o (.*)/.*|\1|p' "$queue/$id.sh")
    if [[ ! -e $queue/hold ]]; then
        setsid bash -c 'echo $$ >"$0.job"; trap : TERM; bash "$0.sh"; rm -f "$0.job"' "$queue/$id" \
            &>"$logs/job-$id.out" </dev/null &
    fi
    echo "$id"
    ;;
squeue) is_alive && echo PENDING || { echo "error: Invalid job id specified" >&2; exit 1; } ;;
bjobs) is_alive && echo PEND || echo "Job <$id> is not found" >&2 ;;
qstat)
    is_alive && { echo "job_state = Q"; exit; }
    [[ $1 == -j ]] && echo "Following jobs do not exist:" >&2 || echo "Unknown Job Id $id" >&2
    exit 1
    ;;
scancel | qdel | bkill)
    group=$(cat "$queue/$id.job") || exit 1
    [[ -n $group ]] && kill -- "-$group" || rm -f "$queue/$id.job"
    ;;
esac
