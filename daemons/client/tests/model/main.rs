//! Holds the client to a reference model, against real servers and with no kernel.
//!
//! Operations run one at a time, each on any client, and every result must be the model's. So a
//! cache that is stale for even one call fails the test.

mod check;
mod operation;
mod reference;
mod servers;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::strategy::ValueTree;
use proptest::test_runner::{Config, RngAlgorithm, TestRng, TestRunner};

use crate::check::check;
use crate::operation::{Operation, Step, step};
use crate::servers::Servers;

fn scaled(short: u32, long: u32) -> u32 {
    if std::env::var_os("CPFS_SOAK").is_some() { long } else { short }
}

#[test]
fn one_client_behaves_as_the_model_does() {
    let servers = Servers::start(2);
    let config = Config {
        cases: scaled(24, 400),
        max_shrink_iters: 200,
        failure_persistence: None,
        ..Config::default()
    };
    let property =
        |(steps, ndsg): (Vec<Step>, u32)| check(&servers, 1, ndsg, &steps).map_err(TestCaseError::fail);
    TestRunner::new(config).run(&(vec(step(1, false), 1..150), 1..=2u32), property).unwrap();
}

#[test]
fn several_clients_behave_as_the_model_does_while_servers_restart() {
    check_several_clients(&Servers::start(2));
}

#[test]
fn several_clients_behave_as_the_model_does_on_four_shards() {
    check_several_clients(&Servers::sharded(2, 4));
}

/// `CPFS_SEED` runs one seed alone.
fn check_several_clients(servers: &Servers) {
    let only = std::env::var("CPFS_SEED").ok().map(|seed| seed.parse::<u32>().expect("a number"));
    for seed in only.map_or(0..scaled(4, 100), |seed| seed..seed + 1) {
        let random = TestRng::from_seed(RngAlgorithm::ChaCha, &seed.to_le_bytes().repeat(8));
        let mut runner = TestRunner::new_with_rng(Config::default(), random);
        let steps = vec(step(3, true), 800).new_tree(&mut runner).expect("steps").current();
        if let Err(difference) = check(servers, 3, 1 + seed % 2, &steps) {
            panic!("CPFS_SEED={seed}: {difference}");
        }
    }
}

#[test]
fn bytes_that_were_cut_off_are_zeros_when_another_client_regrows_the_file() {
    let steps = [
        (0, Operation::Open(vec![0])),
        (1, Operation::Open(vec![0])),
        (0, Operation::Write { handle: 0, offset: Some(0), length: 400_000 }),
        (1, Operation::Truncate { handle: 0, size: 40_000 }),
        (0, Operation::Write { handle: 0, offset: Some(300_000), length: 1 }),
        (1, Operation::Read { handle: 0, offset: 0, length: 400_000 }),
    ];
    check(&Servers::start(1), 2, 1, &steps).unwrap();
}

#[test]
fn the_start_of_stripes_that_are_still_being_sent_can_be_rewritten() {
    let steps = [
        (0, Operation::Open(vec![0])),
        (0, Operation::Write { handle: 0, offset: Some(0), length: 1 << 20 }),
        (0, Operation::Write { handle: 0, offset: Some(0), length: 26 }),
        (0, Operation::Fsync { handle: 0 }),
        (0, Operation::Read { handle: 0, offset: 0, length: 400_000 }),
    ];
    check(&Servers::start(1), 1, 1, &steps).unwrap();
}

#[test]
fn a_run_of_unlinks_is_seen_at_once_by_whatever_either_client_does_next() {
    let servers = Servers::start(1);
    let file = |letter| vec![0, letter];
    let sequels = [
        Operation::Inspect(vec![0]),
        Operation::Inspect(file(5)),
        Operation::Open(file(5)),
        Operation::Remove(file(5), false),
        Operation::Remove(vec![0], true),
        Operation::Link(file(5), vec![1]),
        Operation::Rename(file(5), vec![1], cpfs_client::RenameMode::Replace),
    ];
    for client in [0, 1] {
        for sequel in sequels.clone() {
            let mut steps = vec![(0, Operation::MakeDirectory(vec![0]))];
            steps.extend((0..6).map(|letter| (0, Operation::Symlink(file(letter)))));
            steps.extend(
                (0..6).flat_map(|letter| [1, 0].map(|client| (client, Operation::Inspect(file(letter))))),
            );
            steps.extend((0..6).map(|letter| (0, Operation::Remove(file(letter), false))));
            steps.push((client, sequel));
            check(&servers, 2, 1, &steps).unwrap();
        }
    }
}
