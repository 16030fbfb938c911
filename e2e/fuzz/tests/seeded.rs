//! Each target's examples, mutated from a fixed seed.
#![cfg(test)]

use cpfs_fuzz::TARGETS;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

/// As protobuf writes them: the greatest of 32, 63 and 64 bits.
const EXTREMES: [&[u8]; 3] = [
    b"\xff\xff\xff\xff\x0f",
    b"\xff\xff\xff\xff\xff\xff\xff\xff\x7f",
    b"\xff\xff\xff\xff\xff\xff\xff\xff\xff\x01",
];

fn mutate(bytes: &mut Vec<u8>, random: &mut StdRng) {
    // The headers are at the front, and the rest is payload.
    let reach = *[64, usize::MAX].choose(random).unwrap();
    let at = random.random_range(0..=bytes.len().min(reach));
    let span = at..bytes.len().min(at + 1);
    match random.random_range(0..8) {
        0 => bytes.truncate(at),
        1 => drop(bytes.drain(span)),
        2 => drop(bytes.splice(span, EXTREMES.choose(random).unwrap().to_vec())),
        3 => bytes.extend_from_within(at..),
        4 => drop(bytes.splice(span, [random.random()])),
        _ => {
            for byte in &mut bytes[span] {
                *byte ^= 1 << random.random_range(0..4);
            }
        }
    }
}

#[test]
fn every_decoder_accepts_or_refuses_whatever_it_is_given() {
    for target in TARGETS {
        let examples = (target.examples)();
        let mut random = StdRng::seed_from_u64(1);
        assert!(examples.iter().all(|example| (target.run)(example)), "{}", target.name);
        let is_accepted = |_: &u32| {
            let mut bytes = examples.choose(&mut random).unwrap().clone();
            for _ in 0..random.random_range(1..4) {
                mutate(&mut bytes, &mut random);
            }
            (target.run)(&bytes)
        };
        let accepted = (0..2000).filter(is_accepted).count();
        assert!(
            (50..1950).contains(&accepted),
            "{} accepted {accepted}, so one side went untried",
            target.name
        );
    }
}
