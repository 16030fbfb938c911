//! Raising the feature level.

use cpfs_proto::{Hello, Levels};

use super::harness::*;

const OLD: Option<Levels> = Some(Levels::FIRST_RELEASE);

fn raise(shard: &mut Shard, level: u32) -> Result<(), Failure> {
    shard.with(|coordinator| coordinator.begin_raising_level(level, Vec::new()))
}

/// Something that befalls a shard, for a table.
type Mishap = fn(&mut Shard);

#[test]
fn the_level_rises_when_every_program_supports_it_and_all_are_told() {
    let mut shard = Shard::at_level(1);
    // The first level is told by leaving the field out.
    assert_eq!(shard.client(A).welcome.level, 0);
    raise(&mut shard, 2).unwrap();
    assert_eq!(shard.level(), 2);
    assert_eq!(shard.client(A).maps.pop().unwrap().level, 2);
    assert_eq!(shard.heartbeat(0).unwrap().level, 2);
}

#[test]
fn any_program_that_is_old_or_is_not_heard_from_holds_the_level_back() {
    let cases: [(&str, Mishap); 5] = [
        ("mount 2 of v", |shard| shard.attach(A, Hello { levels: OLD, ..Hello::default() })),
        ("mount 3 of v", |shard| shard.with(|coordinator| coordinator.detach(B))),
        ("data-0-1", |shard| shard.servers[1].heartbeat.levels = None),
        ("data-0-2", |shard| shard.servers[2].is_up = false),
        ("meta-1-0", Shard::add_shard),
    ];
    for (culprit, mishap) in cases {
        let mut shard = Shard::at_level(1);
        mishap(&mut shard);
        shard.pass(2 * SECOND);
        let Err(Failure::Refused(reason)) = raise(&mut shard, 2) else { panic!("{culprit} is overlooked") };
        assert!(reason.contains(culprit), "{reason}");
        assert_eq!(shard.level(), 1);
    }
}

#[test]
fn the_level_rises_by_one_at_a_time_and_never_falls() {
    let mut shard = Shard::at_level(1);
    assert!(matches!(raise(&mut shard, 3), Err(Failure::Invalid(_))));
    raise(&mut shard, 2).unwrap();
    raise(&mut shard, 1).unwrap();
    assert_eq!(shard.level(), 2);
}

#[test]
fn old_programs_are_refused_from_the_moment_of_the_proposal() {
    let mut shard = Shard::at_level(1);
    shard.pause_commits();
    raise(&mut shard, 2).unwrap();
    let hello = shard.hello(A, Hello { levels: OLD, ..Hello::default() });
    let attached = shard.with(|coordinator| coordinator.attach(hello, Identity::Administrator, None));
    assert!(matches!(attached, Err(Failure::Exhausted(_))));
    shard.servers[0].heartbeat.levels = None;
    assert!(matches!(shard.heartbeat(0), Err(Failure::Refused(_))));
}

#[test]
fn a_shard_that_is_raised_by_another_ends_the_sessions_of_old_mounts() {
    let mut shard = Shard::at_level(1);
    shard.attach(A, Hello { levels: OLD, ..Hello::default() });
    shard.apply(Kind::RaiseLevel(2));
    assert_eq!([A, B].map(|session| shard.client(session).has_ended), [true, false]);
}
