//! The `free-space` draw.

use rand::seq::SliceRandom;
use rand::{Rng, RngExt};

use crate::ids::GroupId;

/// Draws up to `count` different groups, with odds that follow the square of their free space.
///
/// Squaring makes unequal groups converge; plain proportion would keep their ratio for ever. The
/// result is in stripe order, and is empty if every group is full.
pub fn by_free_space(free_bytes: &[(GroupId, u64)], count: usize, random: &mut impl Rng) -> Vec<GroupId> {
    let mut candidates: Vec<_> = free_bytes.iter().filter(|(_, free)| *free > 0).collect();
    // The sort is stable, so shuffling first breaks its ties at random.
    candidates.shuffle(random);
    candidates.sort_by_key(|(_, free)| std::cmp::Reverse(*free));
    let weight = |free: u64| (free as f64).powi(2);
    // Summed from the small end, or a huge group would swallow the others in rounding.
    let mut weight_from = vec![0.0; candidates.len() + 1];
    for (index, (_, free)) in candidates.iter().enumerate().rev() {
        weight_from[index] = weight_from[index + 1] + weight(*free);
    }

    let mut chosen = Vec::new();
    for (index, (group, free)) in candidates.iter().enumerate() {
        let wanted = count - chosen.len();
        let odds = wanted as f64 * weight(*free) / weight_from[index];
        if wanted >= candidates.len() - index || random.random::<f64>() < odds {
            chosen.push(*group);
        }
    }
    debug_assert!(chosen.len() <= count, "no more groups are drawn than were asked for");
    chosen.shuffle(random);
    chosen
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;
    use rand::rngs::StdRng;

    use super::*;

    fn groups(free: &[u64]) -> Vec<(GroupId, u64)> {
        (0..).map(GroupId).zip(free.iter().copied()).collect()
    }

    #[track_caller]
    fn assert_odds(free: &[u64], count: usize, expected: &[f64]) {
        const DRAWS: usize = 100_000;
        let mut random = StdRng::seed_from_u64(1);
        let mut hits = vec![0; free.len()];
        for _ in 0..DRAWS {
            let chosen = by_free_space(&groups(free), count, &mut random);
            assert_eq!(chosen.len(), expected.iter().sum::<f64>().round() as usize);
            for group in chosen {
                hits[group.0 as usize] += 1;
            }
        }
        for (hits, expected) in hits.iter().zip(expected) {
            let seen = f64::from(*hits) / DRAWS as f64;
            assert!((seen - expected).abs() < 0.005, "saw {seen}, expected {expected}");
        }
    }

    #[test]
    fn odds_follow_the_square_of_free_space() {
        assert_odds(&[4 << 40, 3 << 40, 2 << 40, 1 << 40], 1, &[0.533, 0.300, 0.133, 0.033]);
    }

    #[test]
    fn equal_groups_have_equal_odds() {
        assert_odds(&[9; 4], 1, &[0.25; 4]);
        assert_odds(&[9; 4], 3, &[0.75; 4]);
    }

    #[test]
    fn a_dominant_group_is_always_chosen_and_only_once() {
        assert_odds(&[u64::MAX, 1, 1], 2, &[1.0, 0.5, 0.5]);
    }

    #[test]
    fn full_groups_are_skipped_and_the_count_is_capped() {
        assert_odds(&[5, 0, 1], usize::MAX, &[1.0, 0.0, 1.0]);
        assert_odds(&[0, 0], 1, &[0.0, 0.0]);
    }

    #[test]
    fn the_stripe_order_is_random() {
        let mut random = StdRng::seed_from_u64(2);
        let draws = (0..1000).map(|_| by_free_space(&groups(&[100, 1]), 2, &mut random));
        let largest_first = draws.filter(|chosen| chosen[0] == GroupId(0)).count();
        assert!((440..560).contains(&largest_first), "{largest_first}");
    }
}
