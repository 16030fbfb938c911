//! Random programs on open files must give the same results on a mount as on a local filesystem.
//!
//! A *worker* is a process that makes the calls it is sent. A *side* is a directory with workers of its
//! own: the *reference* side is local, and the *subject* side is on one CPFS mount. A *program* is what
//! one seed makes both sides do. It is made of *steps*, in which one worker makes one call, and *rounds*,
//! in which all the workers change the same pages at once.
//!
//! `CPFS_SEED` replays one program, though not the timing within its rounds.

mod call;
mod comparison;
mod dice;
mod holes;
mod locks;
mod mapping;
mod open_files;
mod program;
mod rounds;
mod steps;
mod transfer;
mod worker;

use std::fs;

use self::comparison::Comparison;
use self::program::Program;
use crate::harness::Cluster;
use crate::programs::form::short_or_long;

const ROUNDS: usize = 4;
const STEPS_BETWEEN_ROUNDS: usize = 100;

/// The name of the test below, by which a worker starts it again.
fn test_name() -> String {
    let (_crate, module) = module_path!().split_once("::").unwrap();
    format!("{module}::random_programs_match_a_local_filesystem")
}

fn seeds() -> Vec<u64> {
    match std::env::var("CPFS_SEED") {
        Ok(seed) => vec![seed.parse().expect("CPFS_SEED must be a number")],
        Err(_) => (0..short_or_long(6, 200)).collect(),
    }
}

#[test]
fn random_programs_match_a_local_filesystem() {
    worker::serve_if_started_as_one();

    let cluster = Cluster::start(&[]);
    let second_mount = cluster.mount(&[]);
    for seed in seeds() {
        let name = format!("seed-{seed}");
        let reference = cluster.scratch.join(&name);
        let subject = cluster.root.join(&name);
        fs::create_dir(&reference).unwrap();
        fs::create_dir(&subject).unwrap();

        let comparison = Comparison::start(seed, &reference, &subject, &cluster.scratch);
        let mut program = Program::new(seed, comparison);
        steps::store_into_hole(&mut program);
        for _ in 0..ROUNDS {
            for _ in 0..STEPS_BETWEEN_ROUNDS {
                steps::take_one(&mut program);
            }
            rounds::play_one(&mut program);
        }
        program.close_everything();
        program.comparison.check_files_in(&second_mount.join(&name));
        program.comparison.check_files_in(&subject);

        fs::remove_dir_all(&reference).unwrap();
        fs::remove_dir_all(&subject).unwrap();
    }
}
