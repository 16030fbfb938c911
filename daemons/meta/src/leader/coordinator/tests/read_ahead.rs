//! Calls whose rows are not in memory.

use cpfs_proto::Hello;

use super::harness::*;

#[test]
fn calls_are_set_aside_while_their_rows_are_read_and_heartbeats_go_on() {
    let mut shard = Shard::new();
    let names: Vec<&str> = (0..200).map(|number| &*format!("file-{number}").leak()).collect();
    let files: Vec<_> = names.iter().map(|name| shard.file(name)).collect();
    shard.fail_over_to_cold_store();
    for session in [A, B, C] {
        shard.attach(session, Hello::default());
    }
    let requests: Vec<_> = names.iter().map(|name| shard.ask(B, lookup(shard.root, name))).collect();
    let waiting = requests.iter().filter(|request| shard.progress(**request) == Waiting).count();
    assert!(waiting > 1 && waiting == shard.readings.len(), "{waiting}");
    shard.heartbeat(0).unwrap();

    shard.finish_readings();
    for (request, file) in requests.into_iter().zip(files) {
        assert_eq!(shard.reply(request).names[0].inode, file.0);
    }
}
