use cpfs_proto::{ErasureCode, ServerCondition};

use super::*;

#[test]
fn a_deaf_server_is_declared_out_however_seldom_its_heartbeats_come() {
    for ticks_apart in [5, 16, 25, 36] {
        let start = Instant::now();
        let disks = vec![String::new(); Role::COUNT];
        let mut group = Group::new(GroupRecord { disks, ..GroupRecord::default() }, start);
        let deaf = Role::new(3).unwrap();
        let tick = Duration::from_millis(100);
        let change = (0..100).find_map(|number: u32| {
            for role in Role::all().filter(|role| *role != deaf || number.is_multiple_of(ticks_apart)) {
                let unreachable = if role != deaf && number > 20 { vec![deaf.into()] } else { Vec::new() };
                let beat = HeartbeatRequest { unreachable, ..HeartbeatRequest::default() };
                group.hear(role, beat, start + number * tick).unwrap();
            }
            group.decide(start + number * tick)
        });
        assert_eq!(change.and_then(|change| change.roster?.absent()), Some(deaf.into()), "{ticks_apart}");
    }
}

#[test]
fn a_slot_takes_only_its_own_disk_as_it_is_now_and_notes_an_empty_one() {
    let now = Instant::now();
    let role = Role::new(0).unwrap();
    let disks = vec!["own".to_owned(); Role::COUNT];
    let beat = |disk: &str, roster: Option<Roster>, commits| HeartbeatRequest {
        disk_uuid: disk.to_owned(),
        condition: Some(ServerCondition { roster, commits, ..ServerCondition::default() }),
        ..HeartbeatRequest::default()
    };
    let roster = |epoch| Some(Roster { epoch, disks: disks.clone(), ..Roster::default() });
    let cases = [
        (beat("own", roster(5), 10), "a lease"),
        (beat("own", roster(5), 9), "it is an old copy of data-0-0"),
        (beat("own", roster(6), 10), "it is newer than the metadata"),
        (beat("other", roster(4), 10), "another disk has replaced it"),
        (beat("other", None, 0), "no lease"),
    ];
    for (heartbeat, expected) in cases {
        let record = GroupRecord { epoch: 5, disks: disks.clone(), ..GroupRecord::default() };
        let mut group = Group::new(record, now);
        group.hear(role, beat("own", roster(5), 10), now).unwrap();
        let answer = match group.hear(role, heartbeat, now) {
            Ok(Some(_)) => "a lease".to_owned(),
            Ok(None) => "no lease".to_owned(),
            Err(failure) => failure.to_string(),
        };
        assert!(answer.starts_with(expected), "{answer:?} is not {expected:?}");
    }
}

/// Five servers that report these problems, the first of them from a new disk if it is `replaced`.
fn hear_all(group: &mut Group, problems: [&str; Role::COUNT], replaced: bool, now: Instant) {
    for (role, problem) in Role::all().zip(problems) {
        let disk_uuid = if replaced && role.index() == 0 { "new" } else { "own" }.to_owned();
        let condition = Some(match problem {
            "checking" => ServerCondition { is_checking: true, ..ServerCondition::default() },
            _ => ServerCondition { problem: problem.to_owned(), ..ServerCondition::default() },
        });
        group
            .hear(role, HeartbeatRequest { disk_uuid, condition, ..HeartbeatRequest::default() }, now)
            .unwrap();
    }
}

#[test]
fn a_server_with_a_problem_serves_and_its_group_is_not_shown_as_ready() {
    let now = Instant::now();
    let mut group =
        Group::new(GroupRecord { disks: vec!["own".to_owned(); 5], ..GroupRecord::default() }, now);
    hear_all(&mut group, ["", "damaged", "", "damaged", ""], false, now);
    assert_eq!((group.phase(now), group.status(now).phase()), (Phase::Ready, Phase::Degraded));
    assert_eq!(group.status(now).servers[1].problem, "damaged");
    hear_all(&mut group, [""; 5], false, now);
    assert_eq!(group.status(now).phase(), Phase::Ready);
}

#[test]
fn a_damaged_disk_is_given_up_only_while_the_other_four_have_no_problem() {
    let cases = [
        ("damaged", "", true),
        ("damaged", "damaged", false),
        ("damaged", "checking", false),
        ("", "damaged", true),
    ];
    for (own, sibling, is_replaced) in cases {
        let now = Instant::now();
        let absence = Some(Absence { role: 0, ..Absence::default() });
        let record = GroupRecord { disks: vec!["own".to_owned(); 5], absence, ..GroupRecord::default() };
        let mut group = Group::new(record, now);
        hear_all(&mut group, [own, "", sibling, "", ""], true, now);
        assert_eq!(group.decide(now).is_some(), is_replaced, "{own:?} beside {sibling:?}");
    }
}

#[test]
fn an_empty_directory_is_advised_only_if_the_rest_can_rebuild_it() {
    let now = Instant::now();
    let disks = vec!["own".to_owned(); Role::COUNT];
    let mut group = Group::new(GroupRecord { disks: disks.clone(), ..GroupRecord::default() }, now);
    let advice = |group: &mut Group| {
        let roster = Some(Roster { disks: disks.clone(), ..Roster::default() });
        let condition = Some(ServerCondition { roster, ..ServerCondition::default() });
        let beat =
            HeartbeatRequest { disk_uuid: "other".to_owned(), condition, ..HeartbeatRequest::default() };
        group.hear(Role::new(0).unwrap(), beat, now).err().unwrap().to_string()
    };
    assert!(!advice(&mut group).contains("empty"));
    hear_all(&mut group, [""; 5], false, now);
    assert!(advice(&mut group).contains("empty directory"));
}

#[test]
fn a_server_that_waits_to_erase_its_disk_does_not_make_its_group_full() {
    let now = Instant::now();
    let mut group =
        Group::new(GroupRecord { disks: vec!["own".to_owned(); 5], ..GroupRecord::default() }, now);
    hear_all(&mut group, ["cannot be believed"; 5], false, now);
    for role in Role::all().skip(1) {
        let condition = Some(ServerCondition { size_bytes: 9, free_bytes: 5, ..ServerCondition::default() });
        let beat = HeartbeatRequest { disk_uuid: "own".to_owned(), condition, ..HeartbeatRequest::default() };
        group.hear(role, beat, now).unwrap();
    }
    assert_eq!(group.room(), 20);
}

/// A created group of 4+2 whose roles have been saying for five seconds that they cannot reach these others. Those
/// that are `silent` have said nothing.
fn wide_group(record: GroupRecord, silent: &[u32], unreachable: &[(u32, u32)]) -> (Group, Instant) {
    let start = Instant::now();
    let code = Code::new(4, 2).unwrap();
    let record =
        GroupRecord { disks: vec![String::new(); 6], code: ErasureCode::of(code), epoch: 5, ..record };
    let mut group = Group::new(record, start);
    let mut now = start;
    for _ in 0..20 {
        now += Duration::from_millis(500);
        for role in code.roles().filter(|role| !silent.contains(&(*role).into())) {
            let unreachable =
                unreachable.iter().filter(|(by, _)| *by == u32::from(role)).map(|(_, of)| *of).collect();
            group.hear(role, HeartbeatRequest { unreachable, ..HeartbeatRequest::default() }, now).unwrap();
        }
    }
    (group, now)
}

#[test]
fn the_fewest_members_are_declared_out_and_never_more_than_the_parities() {
    let back = |role| GroupRecord {
        absence: Some(Absence { role, is_back: true, ..Absence::default() }),
        ..GroupRecord::default()
    };
    let none = GroupRecord::default;
    // The record, who is silent, who cannot reach whom, who is then out, the phase, and how many more may be lost.
    let cases = [
        (none(), vec![], vec![], vec![], Phase::Ready, 2),
        (none(), vec![3], vec![], vec![3], Phase::Degraded, 1),
        (none(), vec![1, 3], vec![], vec![1, 3], Phase::Degraded, 0),
        (none(), vec![1, 3, 5], vec![], vec![], Phase::Pending, 0),
        (none(), vec![], vec![(0, 4), (4, 1), (2, 4)], vec![4], Phase::Degraded, 1),
        (none(), vec![5], vec![(0, 4), (4, 1)], vec![4, 5], Phase::Degraded, 0),
        (back(2), vec![3], vec![], vec![3], Phase::Degraded, 0),
        (back(2), vec![], vec![(0, 2)], vec![2], Phase::Degraded, 1),
        (back(2), vec![3, 4], vec![], vec![], Phase::Pending, 0),
    ];
    for (record, silent, unreachable, out, phase, tolerates) in cases {
        let (mut group, now) = wide_group(record, &silent, &unreachable);
        let roster = group.decide(now).and_then(|change| change.roster).unwrap_or_default();
        let found: Vec<_> = roster.presence().absent.iter().map(u32::from).collect();
        let status = group.status(now);
        assert_eq!(
            (found, status.phase(), status.servers_to_spare()),
            (out, phase, tolerates),
            "{silent:?} {unreachable:?}"
        );
    }
}

#[test]
fn a_role_that_the_code_lacks_is_refused_with_the_code() {
    let (mut group, now) = wide_group(GroupRecord::default(), &[], &[]);
    let refusal = group.hear(Role::of_any_code(6).unwrap(), HeartbeatRequest::default(), now).err().unwrap();
    assert_eq!(refusal.to_string(), "group 0 has the code 4+2, so its roles are 0 to 5, not 6");
}
