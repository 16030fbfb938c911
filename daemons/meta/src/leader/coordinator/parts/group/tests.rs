use cpfs_proto::ServerCondition;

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
