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
