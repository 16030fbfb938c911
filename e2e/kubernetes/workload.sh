# shellcheck shell=bash
# A workload in the pod `writer` that checks its own data, and must see no error.

# Each round leaves a file that names itself in every line, checks the one before, and adds a line
# to a file that stays open.
# shellcheck disable=SC2016
WORKLOAD='mkdir /shared/load; cd /shared/load; n=0; exec 3>>journal
    content() { seq 30000 | sed "s/^/$1 /"; }
    content 0 >0
    until [ -e /tmp/stop ]; do
        content $((n + 1)) >new; sync new; mv new $((n + 1))
        content $n | cmp - $n
        rm $n; n=$((n + 1)); echo $n >&3; echo $n >/tmp/round; sleep 0.3
    done
    sync journal; touch /tmp/stopped'

a_workload_starts() {
    inside writer 'cat >/tmp/workload; sh -e /tmp/workload >/tmp/errors 2>&1 </dev/null &' <<<"$WORKLOAD"
    eventually 30 inside reader 'ls /shared/load | grep "^[1-9]"'
}

the_workload_goes_on() {
    inside writer 'cat /tmp/errors; rm /tmp/round'
    eventually 60 inside writer 'cat /tmp/errors /tmp/round'
}

the_workload_saw_no_error() {
    local rounds
    prints "" inside writer 'touch /tmp/stop; cat /tmp/errors'
    eventually 30 inside writer 'test -e /tmp/stopped'
    rounds=$(inside writer 'cat /tmp/round')
    inside reader 'cat /shared/load/journal' | cmp - <(seq "$rounds")
    inside reader "cat /shared/load/$rounds; rm -r /shared/load" | cmp - <(seq 30000 | sed "s/^/$rounds /")
}
