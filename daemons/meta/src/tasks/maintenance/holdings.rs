//! Judging a file's record by what the data servers hold, which after a restore can be much newer.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use cpfs_proto::{ClusterRecord, FileState, Inode, LayoutCopy};

use crate::replicated::state::LOST_WRITER;
use crate::tasks::jobs::Place;

/// What each group that has some of a file knows of it.
pub type Held = BTreeMap<Place, FileState>;

#[derive(Debug, PartialEq)]
pub enum Verdict {
    Agrees,
    /// This copy is the one to go by, and the state is what the file should take from it.
    Follow(LayoutCopy, FileState),
    NoData,
}

struct Candidate {
    copy: LayoutCopy,
    state: FileState,
}

pub fn judge(inode: &Inode, held: &Held, cluster: &ClusterRecord) -> Verdict {
    let generation = inode.lease_generation;
    let mut candidates = Vec::new();
    let current = || inode.copies().iter().filter(|copy| copy.is_current());
    for copy in current() {
        let state = merged(held, copy).or((inode.written_end == 0).then(FileState::default));
        // A later share says that its place has been emptied for another copy.
        let state = state.filter(|state| state.share.is_none_or(|share| share.generation <= generation));
        candidates.extend(state.map(|state| Candidate { copy: copy.clone(), state }));
    }
    let fenced = generation + u64::from(inode.writers.contains(&LOST_WRITER));
    let is_newer = held.values().any(|it| it.newest_generation > fenced || it.end_generation > generation);
    // A writer that was at work at the backup may have outdated a copy since, with no new generation.
    let may_differ = cluster.restored && inode.writers.contains(&LOST_WRITER) && current().count() > 1;
    if candidates.len() == current().count() && !is_newer && !may_differ {
        return Verdict::Agrees;
    }
    candidates
        .extend(filled_copies(held).filter_map(|copy| Some(Candidate { state: merged(held, &copy)?, copy })));
    let rank = |Candidate { copy, state }: &Candidate| {
        // A writer that outdates a copy gives another a share of its own generation.
        let filled_at = state.share.map(|share| share.generation);
        let has_outlived = filled_at == Some(state.newest_generation);
        let is_sound = !copy.groups.iter().any(|group| cluster.lossy_groups.contains(group));
        // One that was filled later may never have been made current.
        (state.newest_generation, has_outlived, state.mtime, is_sound, Reverse(filled_at))
    };
    let newest_generation = held.values().map(|state| state.newest_generation).max().unwrap_or(0);
    match candidates.into_iter().max_by_key(rank) {
        Some(best) => Verdict::Follow(best.copy, FileState { newest_generation, ..best.state }),
        None => Verdict::NoData,
    }
}

fn merged(held: &Held, copy: &LayoutCopy) -> Option<FileState> {
    let state = |group: &u32| held.get(&Place { group: *group, is_alternate: copy.is_alternate }).copied();
    copy.groups.iter().filter_map(state).reduce(FileState::merged)
}

/// Those that were filled to the end, and that still have all their shares.
fn filled_copies(held: &Held) -> impl Iterator<Item = LayoutCopy> {
    let mut copies = BTreeMap::<_, BTreeMap<u32, u32>>::new();
    for (place, share) in held.iter().filter_map(|(place, state)| Some((place, state.share?))) {
        copies
            .entry((share.generation, share.width, place.is_alternate))
            .or_default()
            .insert(share.position, place.group);
    }
    let whole = copies.into_iter().filter(|((_, width, _), groups)| groups.keys().copied().eq(0..*width));
    whole.map(|((.., is_alternate), groups)| LayoutCopy {
        groups: groups.into_values().collect(),
        is_alternate,
        ..Default::default()
    })
}

#[cfg(test)]
mod tests {
    use cpfs_layout::GroupId;
    use cpfs_net::files::new_layout;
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
            Verdict::Follow(copy, _) => Ok(copy.groups),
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
