//! A directory's ranges: which group each 32-bit hash of a name belongs to.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::RangeInclusive;

use siphasher::sip::SipHasher13;

use crate::ids::{GroupId, InodeNumber};
use crate::xattr::text_of;

/// Computed ranges are made of this many equal slots, which bounds how far changes can fragment them.
const SLOTS: usize = 1 << 12;
const SLOT_BITS: u32 = 32 - SLOTS.ilog2();

/// A division of all hashes among groups, as each range's last hash and group, in order. The first range
/// begins at 0, and the last ends at `u32::MAX`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Ranges(Vec<(u32, GroupId)>);

/// The error for ranges that are malformed, or do not cover every hash once.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("write `FIRST-LAST=GROUP,...` with hashes in hex, in order from 0 to ffffffff and with no gap")]
pub struct BadRanges;

/// How a directory's hashes are shared out.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Spread {
    /// Whether each group gets as much as the next, whatever their sizes.
    pub is_equal: bool,
    /// A directory uses at most so many groups. 0 for all.
    pub most_groups: usize,
}

/// A file's first group goes by its hash for `turn` 0, and any others by those that follow.
pub(super) fn name_hash(directory: InodeNumber, stem: &[u8], turn: u64) -> u32 {
    (SipHasher13::new_with_keys(directory.0, turn).hash(stem) >> 32) as u32
}

/// A fixed pseudo-random number from 0 to 1 for a directory and a group. It is the same whatever other groups
/// there are.
fn luck(directory: InodeNumber, group: GroupId, purpose: u8) -> f64 {
    let drawn = SipHasher13::new_with_keys(directory.0, group.0.into()).hash(&[purpose]);
    (drawn >> 11) as f64 / (1u64 << 53) as f64
}

/// Reads one `FIRST-LAST=GROUP`.
fn parse_range(item: &str) -> Option<(RangeInclusive<u32>, GroupId)> {
    let hash = |text: &str| u32::from_str_radix(text.strip_prefix("0x").unwrap_or(text), 16).ok();
    let (hashes, group) = item.split_once('=')?;
    let (first, last) = hashes.split_once('-')?;
    Some((hash(first)?..=hash(last)?, GroupId(group.parse().ok()?)))
}

impl Ranges {
    pub fn new(ranges: Vec<(u32, GroupId)>) -> Result<Self, BadRanges> {
        let is_whole = ranges.last().is_some_and(|(last, _)| *last == u32::MAX);
        let is_ordered = ranges.is_sorted_by(|one, next| one.0 < next.0);
        if is_whole && is_ordered && ranges.len() <= SLOTS { Ok(Self(ranges)) } else { Err(BadRanges) }
    }

    pub fn parse(value: &[u8]) -> Result<Self, BadRanges> {
        let mut ranges = Vec::new();
        let mut next = Some(0);
        for item in text_of(value).split(',') {
            let (hashes, group) = parse_range(item).ok_or(BadRanges)?;
            if next != Some(*hashes.start()) || hashes.is_empty() {
                return Err(BadRanges);
            }
            next = hashes.end().checked_add(1);
            ranges.push((*hashes.end(), group));
        }
        Self::new(ranges)
    }

    /// Ranges over groups of these sizes. A hash leaves its group in `old` only if that has too many.
    pub fn lay_out(
        directory: InodeNumber,
        sizes: &[(GroupId, u64)],
        spread: Spread,
        old: Option<&Self>,
    ) -> Option<Self> {
        let mut sizes = sizes.to_vec();
        if (1..sizes.len()).contains(&spread.most_groups) {
            sizes.sort_by(|one, other| luck(directory, one.0, 0).total_cmp(&luck(directory, other.0, 0)));
            sizes.truncate(spread.most_groups);
        }
        let weight = |size: u64| if spread.is_equal { 1.0 } else { size.max(1) as f64 };
        let weights: Vec<_> = sizes.iter().map(|(group, size)| (*group, weight(*size))).collect();
        let mut due = apportion(directory, &weights)?;
        let keep = |slot: u32| {
            let group = old?.group_at(slot << SLOT_BITS);
            let left = due.get_mut(&group)?;
            *left = left.checked_sub(1)?;
            Some(group)
        };
        let kept: Vec<_> = (0..SLOTS as u32).map(keep).collect();
        let mut takers = due.into_iter().flat_map(|(group, left)| std::iter::repeat_n(group, left));
        let mut ranges = Vec::<(u32, GroupId)>::new();
        for (slot, kept) in (0u32..).zip(kept) {
            let group = kept.or_else(|| takers.next())?;
            ranges.pop_if(|(_, before)| *before == group);
            ranges.push((slot << SLOT_BITS | ((1 << SLOT_BITS) - 1), group));
        }
        debug_assert!(
            ranges.last().is_some_and(|(last, _)| *last == u32::MAX),
            "the ranges cover every hash"
        );
        Some(Self(ranges))
    }

    pub fn group_at(&self, hash: u32) -> GroupId {
        self.0[self.0.partition_point(|(last, _)| *last < hash)].1
    }

    /// Each range's first hash, last hash and group.
    pub fn iter(&self) -> impl Iterator<Item = (u32, u32, GroupId)> {
        let firsts = [0].into_iter().chain(self.0.iter().map(|(last, _)| last.wrapping_add(1)));
        firsts.zip(&self.0).map(|(first, (last, group))| (first, *last, *group))
    }
}

/// How many slots each group gets. This is a divisor method, so that no group gains a slot when another
/// joins, or loses one when another leaves. Each directory rounds each group differently, which evens the
/// rounding out.
fn apportion(directory: InodeNumber, weights: &[(GroupId, f64)]) -> Option<BTreeMap<GroupId, usize>> {
    /// One group's part of the slots.
    struct Share {
        weight: f64,
        rounding: f64,
        slots: usize,
    }
    let scale = SLOTS as f64 / weights.iter().map(|(_, weight)| weight).sum::<f64>();
    let share = |&(group, weight): &(GroupId, f64)| {
        let rounding = luck(directory, group, 1);
        Share { weight, rounding, slots: (weight * scale + rounding) as usize }
    };
    let mut shares: Vec<_> = weights.iter().map(share).collect();
    // The scale at which a group earns its slot of this number.
    let price = |share: &Share, slot: usize| (slot as f64 - share.rounding) / share.weight;
    let given: usize = shares.iter().map(|share| share.slots).sum();
    for _ in given..SLOTS {
        shares.iter_mut().min_by(|a, b| price(a, a.slots + 1).total_cmp(&price(b, b.slots + 1)))?.slots += 1;
    }
    for _ in SLOTS..given {
        shares.iter_mut().max_by(|a, b| price(a, a.slots).total_cmp(&price(b, b.slots)))?.slots -= 1;
    }
    Some(weights.iter().zip(shares).map(|((group, _), share)| (*group, share.slots)).collect())
}

impl fmt::Display for Ranges {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let items: Vec<_> =
            self.iter().map(|(first, last, group)| format!("{first:08x}-{last:08x}={group}")).collect();
        formatter.write_str(&items.join(","))
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    fn lay_out(directory: u64, sizes: &[u64], spread: Spread, old: Option<&Ranges>) -> Ranges {
        let sizes: Vec<_> = (0..).map(GroupId).zip(sizes.iter().copied()).collect();
        Ranges::lay_out(InodeNumber(directory), &sizes, spread, old).unwrap()
    }

    fn owners(ranges: &Ranges) -> Vec<u32> {
        (0..SLOTS as u32).map(|slot| ranges.group_at(slot << SLOT_BITS).0).collect()
    }

    fn moved(old: &Ranges, new: &Ranges) -> f64 {
        owners(old).into_iter().zip(owners(new)).filter(|(old, new)| old != new).count() as f64 / SLOTS as f64
    }

    #[test]
    fn in_glusters_example_only_the_newcomers_third_moves() {
        let old = lay_out(7, &[2, 1, 1], Spread::default(), None);
        assert_eq!(old.to_string(), "00000000-7fffffff=0,80000000-bfffffff=1,c0000000-ffffffff=2");
        assert_eq!([0xabad_1dea, 0xface_b00c].map(|hash| old.group_at(hash).0), [1, 2]);
        let share_moved = |text: &str| moved(&old, &Ranges::parse(text.as_bytes()).unwrap());
        let naive = share_moved("0-55555555=0,55555556-7fffffff=1,80000000-aaaaaaaa=2,aaaaaaab-ffffffff=3");
        let glusters =
            share_moved("0-55555555=0,55555556-aaaaaaaa=3,aaaaaaab-d5555554=1,d5555555-ffffffff=2");
        let ours = moved(&old, &lay_out(7, &[2, 1, 1, 2], Spread::default(), Some(&old)));
        for (found, expected) in [(naive, 8.0 / 12.0), (glusters, 5.0 / 12.0), (ours, 1.0 / 3.0)] {
            assert!((found - expected).abs() < 0.001, "{found}, not {expected}");
        }
    }

    #[test]
    fn shares_can_be_equal_and_over_a_few_groups_that_differ_by_directory() {
        let spread = Spread { is_equal: true, most_groups: 2 };
        let mut used = [0; 4];
        for directory in 0..400 {
            let ranges: Vec<_> = lay_out(directory, &[1, 2, 30, 4], spread, None).iter().collect();
            assert_eq!((ranges.len(), ranges[0].1), (2, 0x7fff_ffff));
            for (.., group) in ranges {
                used[group.0 as usize] += 1;
            }
        }
        assert!(used.iter().all(|count| (160..240).contains(count)), "{used:?}");
    }

    #[test]
    fn hand_set_ranges_must_cover_every_hash_once() {
        assert_eq!(Ranges::parse(b"0-0x0=3,1-ffffffff=0\n").unwrap().group_at(0), GroupId(3));
        for text in [
            "",
            "0-fffffffe=0",
            "1-ffffffff=0",
            "0-5=0,5-ffffffff=1",
            "0-ffffffff=0,0-ffffffff=1",
            "0-ffffffff",
        ] {
            assert_eq!(Ranges::parse(text.as_bytes()), Err(BadRanges), "{text}");
        }
        assert_eq!(Ranges::lay_out(InodeNumber(1), &[], Spread::default(), None), None);
    }

    proptest! {
        #[test]
        fn hashes_move_only_to_a_group_that_joins_or_from_one_that_leaves(
            directory: u64,
            sizes in vec(1..1u64 << 50, 2..40),
        ) {
            let fewer = &sizes[..sizes.len() - 1];
            let last = sizes.len() as u32 - 1;
            let old = lay_out(directory, fewer, Spread::default(), None);
            let grown = lay_out(directory, &sizes, Spread::default(), Some(&old));
            let shrunk = lay_out(directory, fewer, Spread::default(), Some(&grown));
            for other in [&old, &shrunk] {
                prop_assert!(owners(other).into_iter().zip(owners(&grown)).all(|(a, b)| a == b || b == last));
            }
            prop_assert_eq!(&lay_out(directory, &sizes, Spread::default(), Some(&grown)), &grown);
        }
    }
}
