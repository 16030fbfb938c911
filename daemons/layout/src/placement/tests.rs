use rand::SeedableRng;
use rand::rngs::StdRng;

use super::*;
use crate::ids::{GroupId, InodeNumber};

/// Groups of 1,000 bytes, each with its pool and its use.
fn site(groups: &[(&str, u64)]) -> Site {
    let member = |(id, (pool, used_bytes)): (u32, &(&str, u64))| Member {
        id: GroupId(id),
        uuid: format!("uuid-{id}"),
        pool: (*pool).to_owned(),
        size_bytes: 1000,
        used_bytes: *used_bytes,
        free_bytes: 1000 - used_bytes,
        health: Health::Ready,
        is_retiring: false,
    };
    Site((0..).zip(groups).map(member).collect())
}

fn rules(policy: &str, width: usize, site: &Site) -> Rules {
    let directory = InodeNumber(5);
    let policy = Policy::parse(policy.as_bytes(), &[]).unwrap();
    Rules { directory, policy, width, ranges: site.lay_out(directory, Spread::default(), None) }
}

fn numbers(copies: Copies) -> Vec<Vec<u32>> {
    let mut copies: Vec<Vec<_>> = copies.iter().map(|copy| copy.iter().map(|id| id.0).collect()).collect();
    copies.sort();
    copies
}

fn ids(copies: &[&[u32]]) -> Copies {
    copies.iter().map(|copy| copy.iter().copied().map(GroupId).collect()).collect()
}

fn draw(rules: &Rules, site: &Site, file: u64) -> Result<Copies, NoPlace> {
    let draw = rules.draw(site, &file.to_le_bytes(), &mut StdRng::seed_from_u64(file))?;
    Ok(draw.copies(InodeNumber(file)))
}

fn replan(policy: &str, site: &Site, copies: &[&[u32]], bytes: u64) -> Result<Vec<Vec<u32>>, NoPlace> {
    let file = Placed { inode: InodeNumber(9), stem: b"name", copies: &ids(copies), bytes };
    Ok(numbers(rules(policy, copies[0].len(), site).replan(site, site, file)?.copies))
}

#[test]
fn a_rebalance_leaves_a_new_file_where_it_is() {
    let site = site(&[("a", 0), ("a", 0), ("a", 0), ("a", 0), ("a", 0), ("b", 0)]);
    for policy in ["free-space", "hash", "balanced=a:2,b"] {
        for (width, file) in (1..4).flat_map(|width| (0..100u64).map(move |file| (width, file))) {
            let rules = rules(policy, width, &site);
            let copies = draw(&rules, &site, file).unwrap();
            let stem = file.to_le_bytes();
            let mut groups = copies.concat();
            groups.sort();
            assert!(groups.is_sorted_by(|one, next| one < next), "{copies:?} share a group");
            let placed = Placed { inode: InodeNumber(file), stem: &stem, copies: &copies, bytes: 1 };
            assert_eq!(
                rules.replan(&site, &site, placed),
                Ok(Plan { copies: copies.clone(), is_final: true })
            );
        }
    }
}

#[test]
fn groups_without_room_are_passed_over_and_too_few_is_an_error() {
    let site = site(&[("a", 0), ("a", 1000), ("a", 0)]);
    for file in 0..50 {
        assert_eq!(numbers(draw(&rules("balanced=a:2", 1, &site), &site, file).unwrap()), [[0], [2]]);
        assert_ne!(draw(&rules("hash", 1, &site), &site, file).unwrap(), ids(&[&[1]]));
    }
    let refusal = |policy| draw(&rules(policy, 1, &site), &site, 1).unwrap_err();
    assert_eq!(refusal("balanced=a:3"), NoPlace::NoRoomIn("a".into()));
    assert_eq!(refusal("balanced=a,b"), NoPlace::TooFew { pool: "b".into(), groups: 0, copies: 1 });
}

#[test]
fn a_group_that_is_down_gets_a_copy_only_to_make_up_the_number() {
    let mut site = site(&[("a", 0), ("a", 0), ("b", 1000)]);
    site.0[1].health = Health::Down;
    site.0[2].health = Health::Down;
    for file in 0..20 {
        assert_eq!(numbers(draw(&rules("balanced=a,b", 1, &site), &site, file).unwrap()), [[0], [2]]);
    }
    assert_eq!(replan("balanced=a,b", &site, &[&[1], &[2]], 1).unwrap(), [[0], [2]]);
}

#[test]
fn where_a_group_is_full_no_move_leaves_the_target_fuller_than_the_source_was() {
    let site = site(&[("a", 950), ("a", 700), ("a", 600)]);
    assert_eq!(replan("balanced=a:2", &site, &[&[0], &[1]], 100).unwrap(), [[1], [2]]);
    assert_eq!(replan("balanced=a:2", &site, &[&[0], &[1]], 360).unwrap(), [[0], [1]]);
    assert_eq!(replan("balanced=a:2", &site, &[&[1], &[2]], 10).unwrap(), [[1], [2]]);
    assert_eq!(replan("balanced=a:2", &site, &[&[1]], 10).unwrap(), [[1], [2]], "a missing copy is restored");
}

#[test]
fn in_git_annexs_example_a_file_of_a_fifth_stays_and_a_smaller_one_moves() {
    let site = site(&[("a", 750), ("a", 600)]);
    assert_eq!(replan("free-space", &site, &[&[0]], 200).unwrap(), [[0]]);
    assert_eq!(replan("free-space", &site, &[&[0]], 50).unwrap(), [[1]]);
}

#[test]
fn every_policy_leaves_a_retiring_group_and_narrows_a_file_if_it_must() {
    let mut site = site(&[("a", 100), ("a", 920)]);
    site.0[0].is_retiring = true;
    for policy in ["free-space", "hash", "balanced=a"] {
        assert_eq!(replan(policy, &site, &[&[0, 1]], 50).unwrap(), [[1]], "{policy}");
        assert!(replan(policy, &site, &[&[0]], 80).is_err(), "{policy}");
    }
}

#[test]
fn evacuation_keeps_one_of_several_copies_in_its_pool() {
    let mut site = site(&[("a", 0), ("b", 0), ("a", 500), ("b", 0)]);
    site.0[0].is_retiring = true;
    let evacuate = |site: &Site, copies: &[&[u32]]| {
        Placed { inode: InodeNumber(9), stem: b"", copies: &ids(copies), bytes: 10 }
            .evacuate(site)
            .map(numbers)
    };
    assert_eq!(evacuate(&site, &[&[0], &[1]]).unwrap(), [[1], [2]]);
    site.0[2].is_retiring = true;
    assert_eq!(evacuate(&site, &[&[0], &[1]]), Err(NoPlace::NoRoomIn("a".into())));
    assert_eq!(evacuate(&site, &[&[0]]).unwrap(), [[1]]);
}

#[test]
fn in_glusters_example_at_most_34_files_in_100_move() {
    let mut grown = site(&[("a", 0); 4]);
    for brick in [1, 2] {
        grown.0[brick].size_bytes = 500;
    }
    let old = Site(grown.0[..3].to_vec());
    let before = rules("hash", 1, &old);
    let ranges = grown.lay_out(before.directory, Spread::default(), before.ranges.as_ref());
    let after = Rules { ranges, ..before.clone() };
    let moved = (0..100_000).filter(|file| draw(&before, &old, *file) != draw(&after, &grown, *file)).count();
    assert!((32_600..=34_000).contains(&moved), "{moved}");
}
