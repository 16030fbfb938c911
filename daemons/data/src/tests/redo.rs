//! A keeper's redo records.

use cpfs_layout::stripe::Rotation;

use super::*;

fn keeper() -> Role {
    Rotation::of(INODE).keepers().next().unwrap()
}

/// A group at level 2 whose disks have been converted.
fn converted() -> Group {
    let mut group = Group::new(2);
    for server in &mut group.servers {
        while server.tidy().unwrap() {}
    }
    group.checkpoint();
    group
}

fn record(generation: u64, number: u64, length: usize) -> RedoRecord {
    let end = length as u64;
    let stamp =
        Some(WriteStamp { inode: INODE.0, lease_generation: generation, exclusive: true, end, mtime: None });
    RedoRecord { stamp, number, writes: vec![RedoWrite { offset: 0, bytes: vec![7; length].into() }] }
}

fn keep(group: &mut Group, record: RedoRecord) -> Result<bool, Refusal> {
    Ok(group.call(keeper(), Operation::KeepRedo(record), &[])?.0.is_kept)
}

fn kept(group: &Group) -> Vec<u64> {
    group.servers[keeper().index()].replication().redo.all().map(|record| record.number).collect()
}

fn truncate(group: &mut Group, lease_generation: u64) {
    let drop = DropStripes {
        inode: INODE.0,
        lease_generation,
        first_stripe: 1,
        end_stripe: None,
        file_size: Some(9),
    };
    group.call_all(Operation::DropStripes(drop));
}

#[test]
fn records_outlast_checkpoints_and_power_cuts_until_they_are_settled() {
    let mut random = StdRng::seed_from_u64(1);
    let mut group = converted();
    for number in 1..=3 {
        assert_eq!(keep(&mut group, record(1, number, 9)), Ok(true));
        group = group.lose_power(&mut random);
        group.checkpoint();
    }
    group.call_all(Operation::SettleRedo(SettleRedo { stamp: group.stamp(), number: 2 }));
    group = group.lose_power(&mut random);
    assert_eq!(keep(&mut group, record(1, 2, 9)), Ok(false), "a late copy of a settled record is kept");

    let fence = Fence { inode: INODE.0, lease_generation: 2, ..Fence::default() };
    let (reply, _) = group.call(keeper(), Operation::Fence(fence), &[]).unwrap();
    assert_eq!(reply.redo_records, [record(1, 3, 9)]);
    assert_eq!(reply.state.map(|state| (state.end, state.settled_record)), Some((9, 2)));
    assert_eq!(keep(&mut group, record(1, 4, 9)), Err(Refusal::Fenced));
}

#[test]
fn the_end_of_a_recovery_or_a_removal_drops_them() {
    let mut group = converted();
    keep(&mut group, record(1, 1, 9)).unwrap();
    truncate(&mut group, 2);
    assert!(kept(&group).is_empty());
    assert_eq!(keep(&mut group, record(3, 1, 9)), Ok(true));
    group.call_all(Operation::Remove(RemoveFiles { inodes: vec![INODE.0] }));
    assert!(kept(&group.lose_power(&mut StdRng::seed_from_u64(1))).is_empty());
}

#[test]
fn a_record_is_declined_unless_its_replay_is_sure_to_work() {
    assert_eq!(keep(&mut Group::new(1), record(1, 1, 9)), Ok(false));
    let mut group = converted();
    assert_eq!(keep(&mut group, record(1, 1, 3 << 20)), Ok(true));
    assert_eq!(keep(&mut group, record(1, 2, 2 << 20)), Ok(false));
    group.servers[keeper().index()].group_full = true;
    assert_eq!(keep(&mut group, record(1, 3, 9)), Ok(false));
    assert_eq!(kept(&group), [1]);
}

#[test]
fn a_record_that_is_empty_or_goes_past_its_end_is_refused() {
    let mut group = converted();
    let far = vec![RedoWrite { offset: u64::MAX, bytes: "x".into() }];
    for writes in [Vec::new(), record(1, 1, 0).writes, record(1, 1, 10).writes, far] {
        assert_eq!(keep(&mut group, RedoRecord { writes, ..record(1, 1, 9) }), Err(Refusal::Invalid));
    }
}

#[test]
fn a_replay_works_on_a_full_group_and_is_refused_once_its_recovery_has_ended() {
    let mut group = converted();
    group.generation = 2;
    let (role, Operation::Patch(patch)) = group.patch(0, 4) else { unreachable!() };
    group.servers[role.index()].group_full = true;
    assert_eq!(group.write(0, b"lost"), Err(Refusal::NoSpace));
    group.call(role, Operation::Replay(patch.clone()), b"kept").unwrap();
    truncate(&mut group, 2);
    assert_eq!(group.call(role, Operation::Replay(patch), b"late").map(drop), Err(Refusal::Fenced));
    assert_eq!(&group.read_with_parity()[..4], b"kept");
}

#[test]
fn a_keeper_that_missed_a_settling_drops_the_record_once_it_has_the_header() {
    let mut group = converted();
    let settled =
        FileState { newest_generation: 1, end_generation: 1, settled_record: 1, ..FileState::default() };
    let server = &mut group.servers[keeper().index()];
    server.adopt_records(&[record(1, 1, 9), record(1, 2, 9)]);
    server.store_mut().change_header(INODE, crate::objects::HeaderChange::merging(settled));
    server.wait_for(|server| server.sweep_records(INODE)).unwrap();
    assert_eq!(kept(&group), [2]);
}

#[test]
fn a_replay_to_a_damaged_block_waits_while_an_absent_server_could_repair_that() {
    let mut group = converted();
    group.write(0, &[1; 4096]).unwrap();
    group.generation = 2;
    let (role, Operation::Patch(patch)) = group.patch(0, 4) else { unreachable!() };
    group.rot(role, Part::Data, 9);
    let absence = Some(Absence { role: (u32::from(role) + 1) % 5, since: 1, ..Absence::default() });
    let roster = Roster { epoch: 1, disks: vec!["disk".to_owned(); 5], absence, ..Roster::default() };
    group.servers[role.index()].adopt(roster).unwrap();
    assert_eq!(group.call(role, Operation::Replay(patch), b"kept").map(drop), Err(Refusal::Retry));
}
