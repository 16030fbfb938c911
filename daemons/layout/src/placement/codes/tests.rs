use rand::SeedableRng;
use rand::rngs::StdRng;

use super::*;
use crate::InodeNumber;
use crate::placement::{Health, Spread};

const GIB: u64 = 1 << 30;

/// Groups in one pool, each with its code and how many of its 100 GiB are used.
fn site_of(groups: &[(&str, u64)]) -> (Site, Codes) {
    let member = |(id, (_, used)): (u32, &(&str, u64))| Member {
        id: GroupId(id),
        uuid: id.to_string(),
        pool: "default".to_owned(),
        size_bytes: 100 * GIB,
        used_bytes: used * GIB,
        free_bytes: (100 - used) * GIB,
        health: Health::Ready,
        is_retiring: false,
    };
    let codes = (0..).map(GroupId).zip(groups.iter().map(|(code, _)| code.parse().unwrap())).collect();
    (Site((0..).zip(groups).map(member).collect()), codes)
}

fn every_policy(site: &Site, width: usize) -> [Rules; 3] {
    let directory = InodeNumber(1);
    let ranges = site.lay_out(directory, Spread::default(), None);
    let balanced = Policy::Balanced(vec![("default".to_owned(), 1)]);
    [Policy::FreeSpace, Policy::Hash, balanced].map(|policy| Rules {
        directory,
        policy,
        width,
        ranges: ranges.clone(),
    })
}

/// Every group that any policy takes any of 50 files to, from group 0.
fn destinations(site: &Site, codes: &Codes, length: u64) -> Vec<u32> {
    let copies = [vec![GroupId(0)]];
    let mut found = BTreeSet::new();
    for number in 0..50u8 {
        let file = Placed { inode: InodeNumber(number.into()), stem: &[number], copies: &copies, bytes: GIB };
        for rules in every_policy(site, 1) {
            found.extend(codes.replan(&rules, site, site, file, length).unwrap().copies.concat());
        }
        found.extend(codes.evacuate(site, file, length).unwrap().concat());
    }
    found.into_iter().map(|group| group.0).collect()
}

#[test]
fn a_copy_never_spans_two_codes() {
    let (mut site, codes) = site_of(&[("4+1", 90), ("4+1", 10), ("4+2", 10), ("4+2", 10), ("2+1", 0)]);
    let mut random = StdRng::seed_from_u64(1);
    let mut widest = 0;
    for is_retiring in [false, true] {
        site.0[0].is_retiring = is_retiring;
        for number in 0..100u8 {
            let inode = InodeNumber(number.into());
            let old = [vec![GroupId(0), GroupId(1)]];
            let file = Placed { inode, stem: &[number], copies: &old, bytes: GIB };
            let mut copies = codes.evacuate(&site, file, 0).unwrap();
            for rules in every_policy(&site, 2) {
                copies.extend(codes.draw(&rules, &site, &[number], &mut random).unwrap().copies(inode));
                copies.extend(codes.replan(&rules, &site, &site, file, 0).unwrap().copies);
            }
            assert!(!copies.iter().any(|copy| codes.is_mixed(copy)), "{copies:?}");
            widest = copies.iter().map(Vec::len).fold(widest, usize::max);
        }
    }
    assert_eq!(widest, 2);
}

#[test]
fn a_rebalance_moves_files_to_a_stronger_code_and_never_to_a_weaker() {
    let (site, codes) = site_of(&[("4+2", 95), ("4+1", 0)]);
    assert_eq!(destinations(&site, &codes, 0), [0]);
    let (site, codes) = site_of(&[("4+2", 80), ("4+1", 0), ("1+2", 50), ("4+3", 50)]);
    assert_eq!(destinations(&site, &codes, 0), [0, 2, 3]);
}

#[test]
fn a_drain_takes_a_weaker_code_only_when_no_other_has_room_and_then_the_strongest() {
    let (mut site, codes) = site_of(&[("4+3", 50), ("4+1", 0), ("4+2", 50), ("2+3", 95)]);
    site.0[0].is_retiring = true;
    assert_eq!(destinations(&site, &codes, 0), [3]);
    site.0[3].free_bytes = 0;
    assert_eq!(destinations(&site, &codes, 0), [2]);

    site.0[3].health = Health::Down;
    let copies = [vec![GroupId(0)]];
    let file = Placed { inode: InodeNumber(1), stem: b"", copies: &copies, bytes: GIB };
    assert!(codes.evacuate(&site, file, 0).is_err(), "a group that is only down is waited for");
}

#[test]
fn a_file_does_not_move_to_a_code_that_it_is_too_long_for() {
    let (mut site, codes) = site_of(&[("4+1", 50), ("1+1", 0), ("3+1", 50)]);
    site.0[0].is_retiring = true;
    assert_eq!(destinations(&site, &codes, 20 << 40), [2]);
}

fn replan(
    site: &Site,
    codes: &Codes,
    rules: &Rules,
    number: u64,
    copies: &[Vec<u32>],
    bytes: u64,
) -> Vec<Vec<u32>> {
    let copies: Copies = copies.iter().map(|copy| copy.iter().copied().map(GroupId).collect()).collect();
    let file = Placed { inode: InodeNumber(number), stem: b"name", copies: &copies, bytes };
    let plan = codes.replan(rules, site, site, file, 0).unwrap();
    let mut copies: Vec<Vec<_>> =
        plan.copies.iter().map(|copy| copy.iter().map(|group| group.0).collect()).collect();
    copies.sort();
    copies
}

#[test]
fn a_file_with_a_strong_copy_and_a_weak_one_keeps_a_strong_one_and_then_rests() {
    let (mut site, codes) = site_of(&[("4+2", 10), ("4+1", 10), ("4+1", 10), ("4+1", 10), ("2+2", 10)]);
    let rules = Rules {
        policy: Policy::Balanced(vec![("default".to_owned(), 2)]),
        ..every_policy(&site, 1)[2].clone()
    };
    for is_retiring in [false, true] {
        site.0[0].is_retiring = is_retiring;
        for (number, old) in (0..60).zip([vec![vec![0], vec![1]], vec![vec![0]]].iter().cycle()) {
            let moved = replan(&site, &codes, &rules, number, old, GIB);
            assert!(
                moved.len() == 2 && moved.iter().any(|copy| codes.of(GroupId(copy[0])).parity() == 2),
                "{moved:?}"
            );
            assert_eq!(replan(&site, &codes, &rules, number, &moved, GIB), moved);
        }
    }
}

#[test]
fn evening_out_a_wide_copy_fills_no_fuller_group_and_mixes_no_codes() {
    let (site, codes) = site_of(&[("4+1", 20), ("4+1", 80), ("2+1", 60), ("2+1", 60)]);
    assert_eq!(replan(&site, &codes, &every_policy(&site, 2)[0], 1, &[vec![2, 3]], GIB), [[2, 3]]);
    let (site, codes) = site_of(&[("4+1", 95), ("4+1", 95), ("4+2", 0)]);
    assert_eq!(replan(&site, &codes, &every_policy(&site, 2)[2], 1, &[vec![0, 1]], GIB), [[2]]);
}

#[test]
fn a_drain_of_a_wide_copy_finds_whatever_room_there_is_and_the_strongest_first() {
    // The groups beside a retiring one of 4+2, and where a copy of 30 GiB on the first two goes.
    let cases = [
        (vec![("4+2", 100), ("4+1", 0)], vec![2]),
        (vec![("4+2", 80), ("4+2", 80), ("4+1", 0)], vec![1, 2]),
        (vec![("4+2", 80), ("3+2", 10)], vec![2]),
    ];
    for (others, expected) in cases {
        let (mut site, codes) = site_of(&[vec![("4+2", 50)], others].concat());
        site.0[0].is_retiring = true;
        let old = [vec![GroupId(0), GroupId(1)]];
        let file = Placed { inode: InodeNumber(1), stem: b"name", copies: &old, bytes: 30 * GIB };
        let mut plans =
            vec![codes.evacuate(&site, file, 0).unwrap().concat().iter().map(|group| group.0).collect()];
        for rules in &every_policy(&site, 2)[..2] {
            plans.push(replan(&site, &codes, rules, 1, &[vec![0, 1]], 30 * GIB).concat());
        }
        for mut groups in plans {
            groups.sort_unstable();
            assert_eq!(groups, expected, "{site:?}");
        }
    }
}
