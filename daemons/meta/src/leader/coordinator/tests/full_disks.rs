//! What a shard does while a replica's disk is full.

use super::harness::*;

#[test]
fn only_what_grows_the_state_is_refused_and_a_repeat_keeps_its_outcome() {
    let mut shard = Shard::new();
    let file = shard.file_of("file", 1);
    let made = shard.ask(A, create(shard.root, "made"));
    shard.fail_over();
    shard.attach_all(&[A, B, C]);
    shard.with(|coordinator| coordinator.set_disk_full(true));
    shard.ask_again(made, create(shard.root, "made"));
    assert_eq!(shard.reply(made).errno, 0);

    assert_eq!(shard.attempt(A, create(shard.root, "refused")), Failed(Errno::NOSPC));
    for operation in [lookup(shard.root, "file"), chmod(file, 0o600), unlink(shard.root, "file")] {
        shard.call(A, operation);
    }
    shard.with(|coordinator| coordinator.set_disk_full(false));
    shard.call(A, create(shard.root, "taken"));
}
