//! Judging a file's record by what the data servers hold, which after a restore can be much newer.
//!
//! A *share* is a mark that a fill leaves on each group of its copy. It gives the fill's generation, the copy's
//! width in groups, and this group's position among them.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use cpfs_proto::{ClusterRecord, FileState, Inode, LayoutCopy, Time};

use crate::leader::coordinator::Place;
use crate::replicated::state::writers;

/// The state of one file in each place that has some of it.
pub type Held = BTreeMap<Place, FileState>;

/// The result of comparing a file's record with its data servers.
#[derive(Debug, PartialEq)]
pub enum Judgement {
    Agrees,
    /// This copy is the one to go by, and the state is what the file should take from it.
    Follow(LayoutCopy, FileState),
    NoData,
}

/// A copy that the file could go by, with its groups' states merged.
struct Candidate {
    copy: LayoutCopy,
    state: FileState,
}

/// A candidate's merit. The fields are compared in order, and the greatest wins.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Rank {
    newest_generation: u64,
    /// A writer that outdates a copy gives another a share of its own generation.
    has_outlived_another: bool,
    mtime: Option<Time>,
    has_lost_no_disks: bool,
    /// A copy that was filled later may never have been made current.
    filled_at: Reverse<Option<u64>>,
}

/// What the shares of one filled copy have in common.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Fill {
    generation: u64,
    width: u32,
    is_alternate: bool,
}

impl Candidate {
    fn rank(&self, cluster: &ClusterRecord) -> Rank {
        let filled_at = self.state.share.map(|share| share.generation);
        Rank {
            newest_generation: self.state.newest_generation,
            has_outlived_another: filled_at == Some(self.state.newest_generation),
            mtime: self.state.mtime,
            has_lost_no_disks: !self.copy.groups.iter().any(|group| cluster.lossy_groups.contains(group)),
            filled_at: Reverse(filled_at),
        }
    }
}

pub fn judge(inode: &Inode, held: &Held, cluster: &ClusterRecord) -> Judgement {
    let generation = inode.lease_generation;
    let current = || inode.copies().iter().filter(|copy| copy.is_current());
    let mut candidates = Vec::new();
    for copy in current() {
        let state = match merged(held, copy) {
            Some(state) => state,
            None if inode.written_end == 0 => FileState::default(),
            None => continue,
        };
        // A later share says that its place has been emptied for another copy.
        if state.share.is_none_or(|share| share.generation <= generation) {
            candidates.push(Candidate { copy: copy.clone(), state });
        }
    }

    // A lost writer's file may have been fenced already, with the next generation.
    let fenced = generation + u64::from(writers::has_lost(inode));
    let is_newer =
        held.values().any(|state| state.newest_generation > fenced || state.end_generation > generation);
    // A writer that was at work at the backup may have outdated a copy since, with no new generation.
    let may_differ = cluster.restored && writers::has_lost(inode) && current().count() > 1;
    if candidates.len() == current().count() && !is_newer && !may_differ {
        return Judgement::Agrees;
    }

    for copy in filled_copies(held) {
        if let Some(state) = merged(held, &copy) {
            candidates.push(Candidate { copy, state });
        }
    }
    let newest_generation = held.values().map(|state| state.newest_generation).max().unwrap_or(0);
    match candidates.into_iter().max_by_key(|candidate| candidate.rank(cluster)) {
        Some(best) => Judgement::Follow(best.copy, FileState { newest_generation, ..best.state }),
        None => Judgement::NoData,
    }
}

/// A copy's state over all its groups, or `None` if none of them has any of it.
fn merged(held: &Held, copy: &LayoutCopy) -> Option<FileState> {
    let state = |group: &u32| held.get(&Place { group: *group, is_alternate: copy.is_alternate }).copied();
    copy.groups.iter().filter_map(state).reduce(FileState::merged)
}

/// The copies that were filled to the end, and that still have all their shares.
fn filled_copies(held: &Held) -> Vec<LayoutCopy> {
    // Each fill's groups, by position.
    let mut fills = BTreeMap::<Fill, BTreeMap<u32, u32>>::new();
    for (place, state) in held {
        let Some(share) = state.share else { continue };
        let fill =
            Fill { generation: share.generation, width: share.width, is_alternate: place.is_alternate };
        fills.entry(fill).or_default().insert(share.position, place.group);
    }
    let mut copies = Vec::new();
    for (fill, groups) in fills {
        if groups.keys().copied().eq(0..fill.width) {
            let groups = groups.into_values().collect();
            copies.push(LayoutCopy { groups, is_alternate: fill.is_alternate, ..LayoutCopy::default() });
        }
    }
    copies
}

#[cfg(test)]
mod tests {
    use cpfs_layout::GroupId;
    use cpfs_net::striping::files::new_layout;
    use cpfs_proto::Share;

    use super::*;

    /// A group, its newest generation, and the generation, width and position of its share.
    type Holder = (u32, u64, Option<(u64, u32, u32)>);

    /// The groups to go by, for a file at generation 3 with a copy on each of `recorded`.
    fn followed(recorded: &[u32], holders: &[Holder]) -> Result<Vec<u32>, String> {
        let layout =
            Some(new_layout(&recorded.iter().map(|group| vec![GroupId(*group)]).collect::<Vec<_>>()));
        let holder = |&(group, newest_generation, share): &Holder| {
            let share = share.map(|(generation, width, position)| Share { generation, width, position });
            (
                Place { group, is_alternate: false },
                FileState { newest_generation, share, ..FileState::default() },
            )
        };
        let inode = Inode { layout, lease_generation: 3, written_end: 1, ..Inode::default() };
        match judge(
            &inode,
            &holders.iter().map(holder).collect(),
            &ClusterRecord { restored: true, lossy_groups: vec![9], ..Default::default() },
        ) {
            Judgement::Follow(copy, _) => Ok(copy.groups),
            other => Err(format!("{other:?}")),
        }
    }

    #[test]
    fn a_file_follows_the_copy_that_was_written_last_and_never_one_that_is_half_filled() {
        assert_eq!(followed(&[0, 1], &[(0, 3, None), (1, 3, None)]), Err("Agrees".to_owned()));
        assert_eq!(followed(&[0, 1], &[(0, 3, None), (1, 4, None)]), Ok(vec![1]));
        assert_eq!(followed(&[0, 1], &[(0, 9, Some((9, 0, 0))), (1, 4, None)]), Ok(vec![1]));
        assert_eq!(followed(&[0, 1], &[(1, 3, None)]), Ok(vec![1]));
        assert_eq!(followed(&[0], &[(0, 3, None), (1, 5, Some((5, 0, 0)))]), Ok(vec![0]));
    }

    #[test]
    fn of_two_copies_of_one_generation_a_file_follows_the_one_that_outlived_the_other_or_lost_no_disks() {
        assert_eq!(followed(&[0, 1], &[(0, 4, Some((4, 1, 0))), (1, 4, None)]), Ok(vec![0]));
        assert_eq!(followed(&[0, 9], &[(0, 4, None), (9, 4, None)]), Ok(vec![0]));
    }

    #[test]
    fn a_file_that_has_moved_is_found_in_stripe_order_if_all_of_it_is_there() {
        let first = (2, 7, Some((6, 2, 0)));
        let second = (1, 7, Some((6, 2, 1)));
        assert_eq!(followed(&[0], &[first, second]), Ok(vec![2, 1]));
        assert_eq!(followed(&[0], &[(0, 3, None), first, second]), Ok(vec![2, 1]));
        assert_eq!(followed(&[0], &[first]), Err("NoData".to_owned()));
    }
}
