//! A group's phases, the changes of its roster, and the cold start.

use cpfs_layout::levels::NEWEST;
use cpfs_proto::Phase;

use super::harness::*;

fn phase(shard: &mut Shard) -> Phase {
    shard.with(|coordinator| coordinator.group_phase(0))
}

fn is_serving(shard: &mut Shard) -> bool {
    shard.with(|coordinator| coordinator.require_serving()).is_ok()
}

fn stop(shard: &mut Shard, roles: &[usize]) {
    for role in roles {
        shard.servers[*role].is_up = false;
    }
}

/// A shard that has led for so long that no earlier leader's lease, and no server's probation, lasts.
fn steady() -> Shard {
    let mut shard = Shard::new();
    shard.pass(5 * SECOND);
    shard
}

/// Likewise, and server 1 has been declared out.
fn with_one_out() -> Shard {
    let mut shard = steady();
    stop(&mut shard, &[1]);
    shard.pass(5 * SECOND);
    assert_eq!(shard.roster().absent(), Some(1));
    shard
}

#[test]
fn a_group_is_created_with_its_five_disks_when_they_are_first_all_up() {
    let mut shard = Shard::cold(NEWEST);
    stop(&mut shard, &[4]);
    shard.pass(10 * SECOND);
    assert_eq!(phase(&mut shard), Phase::Creating);
    assert!(!is_serving(&mut shard));
    shard.servers[4].is_up = true;
    shard.pass(TICK);
    assert_eq!(phase(&mut shard), Phase::Ready);
    assert_eq!(shard.roster().disks, ["disk-0", "disk-1", "disk-2", "disk-3", "disk-4"]);
    assert!(is_serving(&mut shard));
}

#[test]
fn the_phase_follows_the_number_of_servers_that_are_up_and_at_most_one_is_declared_out() {
    let cases: [(&[usize], Phase, Option<u32>); 3] =
        [(&[], Phase::Ready, None), (&[3], Phase::Degraded, Some(3)), (&[0, 3], Phase::Pending, None)];
    for (down, expected, out) in cases {
        let mut shard = steady();
        stop(&mut shard, down);
        shard.pass(10 * SECOND);
        assert_eq!(phase(&mut shard), expected, "{down:?}");
        assert_eq!(shard.roster().absent(), out, "{down:?}");
        let route = shard.client(A).maps.pop().unwrap().groups.remove(0);
        assert_eq!(route.absent, out, "{down:?}");
        assert_eq!(route.is_down, Some(expected == Phase::Pending), "{down:?}");
    }
}

#[test]
fn a_server_is_declared_out_4_seconds_after_its_last_lease_of_3_and_the_epoch_rises() {
    let mut shard = steady();
    let epoch = shard.roster().epoch;
    assert_eq!(shard.servers[1].last_reply.lease_ms, 3000);
    stop(&mut shard, &[1]);
    shard.pass(4 * SECOND);
    assert_eq!(shard.roster().absent(), None);
    shard.pass(TICK);
    assert_eq!(shard.roster().absent(), Some(1));
    assert_eq!(shard.roster().epoch, epoch + 1);
}

#[test]
fn a_new_leader_waits_out_the_leases_that_the_last_may_have_given() {
    let mut shard = steady();
    stop(&mut shard, &[1]);
    shard.pass(3 * SECOND);
    shard.fail_over();
    shard.pass(4 * SECOND);
    assert_eq!(shard.roster().absent(), None);
    shard.pass(TICK);
    assert_eq!(shard.roster().absent(), Some(1));
}

#[test]
fn a_server_that_its_siblings_cannot_reach_gets_no_lease_and_is_then_declared_out() {
    let mut shard = steady();
    for role in [0, 1, 3, 4] {
        shard.servers[role].heartbeat.unreachable = vec![2];
    }
    shard.pass(SECOND);
    assert_eq!(shard.servers[2].last_reply.lease_ms, 0);
    assert_eq!(shard.roster().absent(), None);
    shard.pass(4 * SECOND);
    assert_eq!(shard.roster().absent(), Some(2));
}

#[test]
fn a_server_that_returns_is_stale_until_it_has_caught_up_under_the_present_roster() {
    let mut shard = with_one_out();
    let earlier = shard.roster();
    shard.servers[1].is_up = true;
    shard.pass(TICK);
    assert!(shard.roster().absence.unwrap().is_back);
    for (roster, expected) in [(earlier, Phase::Degraded), (shard.roster(), Phase::Ready)] {
        let condition = shard.servers[1].heartbeat.condition.as_mut().unwrap();
        condition.roster = Some(roster);
        condition.has_caught_up = true;
        shard.pass(TICK);
        assert_eq!(phase(&mut shard), expected);
    }
}

#[test]
fn an_empty_disk_takes_the_slot_of_the_server_that_is_out() {
    let mut shard = with_one_out();
    shard.servers[1].heartbeat.disk_uuid = "empty".into();
    shard.servers[1].is_up = true;
    shard.pass(SECOND);
    assert_eq!(shard.roster().disks[1], "empty");
    assert!(shard.roster().absence.unwrap().is_back);
}

#[test]
fn a_second_server_is_never_declared_out_while_one_is() {
    let mut shard = with_one_out();
    let roster = shard.roster();
    stop(&mut shard, &[2]);
    shard.pass(10 * SECOND);
    assert_eq!(phase(&mut shard), Phase::Pending);
    assert_eq!(shard.roster(), roster);
}

#[test]
fn a_cold_start_waits_for_a_pending_group_unless_startup_is_available() {
    let cases: [(&[usize], bool, bool); 3] =
        [(&[0], false, true), (&[0, 1], false, false), (&[0, 1], true, true)];
    for (down, is_available, expected) in cases {
        let mut shard = Shard::new();
        shard.apply(Kind::SetStartAvailable(is_available));
        stop(&mut shard, down);
        shard.restart();
        shard.pass(SECOND);
        assert_eq!(is_serving(&mut shard), expected, "{down:?}, {is_available}");
    }
}

#[test]
fn a_create_waits_while_the_data_servers_may_not_have_found_a_new_leader() {
    let mut shard = Shard::new();
    stop(&mut shard, &[0]);
    shard.fail_over();
    shard.attach_all(&[A, B, C]);
    let request = shard.ask(A, create(shard.root, "file"));
    shard.pass(SECOND);
    assert_eq!(shard.progress(request), Waiting);
    shard.pass(5 * TICK);
    assert_eq!(shard.progress(request), Done);
}
