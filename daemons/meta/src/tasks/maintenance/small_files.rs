//! Scrubbing many small files with one request to each server.
//!
//! It only finds the files with which nothing at all is amiss. Any other is left for `scrub` to take by itself.

use std::collections::{BTreeMap, BTreeSet};

use cpfs_layout::parity::checksums_agree;
use cpfs_layout::{Code, GroupId, levels};
use cpfs_net::striping::files::current_copies;
use cpfs_proto::data_request::Operation;
use cpfs_proto::{CheckMany, CheckedFile, Inode, Phase, ReadSums};

use crate::failure::Failure;
use crate::leader::LeaderContext;

/// A small file has no more stripes than this on any group.
const SMALL_STRIPES: u64 = 4;
const SHARES_PER_REQUEST: usize = 256;

/// Checks the small ones among some inodes, on one group or on all, and returns all but those that are sound.
pub async fn without_sound_small_files(
    context: &LeaderContext,
    mut inodes: Vec<Inode>,
    only: Option<GroupId>,
) -> Result<Vec<Inode>, Failure> {
    if !levels::BATCHING_FILES.is_in(context.rows().level()?) {
        return Ok(inodes);
    }
    let mut sound = BTreeSet::new();
    let mut by_group = BTreeMap::<(GroupId, Code), Vec<(u64, ReadSums)>>::new();
    for inode in &inodes {
        let Some(shares) = small_shares(inode) else { continue };
        sound.insert(inode.number);
        for (group, code, share) in
            shares.into_iter().filter(|(group, ..)| only.is_none_or(|only| only == *group))
        {
            by_group.entry((group, code)).or_default().push((inode.number, share));
        }
    }
    for ((group, code), shares) in by_group {
        for shares in shares.chunks(SHARES_PER_REQUEST) {
            let answers = ask(context, group, shares.iter().map(|(_, share)| *share).collect()).await?;
            for (position, (number, _)) in shares.iter().enumerate() {
                let members: Vec<_> = answers.iter().filter_map(|files| files.get(position)).collect();
                if !is_sound(code, &members) {
                    sound.remove(number);
                }
            }
        }
    }
    inodes.retain(|inode| !sound.contains(&inode.number));
    Ok(inodes)
}

/// What to ask each group about a file, if it is small and nobody is changing it.
fn small_shares(inode: &Inode) -> Option<Vec<(GroupId, Code, ReadSums)>> {
    if inode.links == 0 || inode.written_end == 0 || !inode.writers.is_empty() || inode.clearing.is_some() {
        return None;
    }
    let mut shares = Vec::new();
    for copy in current_copies(inode).ok()? {
        for (position, group) in copy.map.groups().iter().enumerate() {
            let stripes =
                copy.map.stripes_before(position, inode.written_end.div_ceil(copy.map.stripe_bytes()));
            if stripes > SMALL_STRIPES {
                return None;
            }
            let lease_generation = inode.lease_generation;
            let share = ReadSums {
                inode: copy.map.inode().0,
                first_stripe: 0,
                stripes: stripes as u32,
                lease_generation,
            };
            shares.push((*group, copy.map.code(), share));
        }
    }
    Some(shares)
}

/// Each server's answers. There are none if the group cannot be asked.
async fn ask(
    context: &LeaderContext,
    group: GroupId,
    files: Vec<ReadSums>,
) -> Result<Vec<Vec<CheckedFile>>, Failure> {
    if context.phase(group)? != Phase::Ready {
        return Ok(Vec::new());
    }
    let answers = context.data_links().ask_all(group, Operation::CheckMany(CheckMany { files })).await;
    let answers = answers.map(|answers| answers.answers).unwrap_or_default();
    Ok(answers.into_iter().map(|(_, (reply, _))| reply.checked).collect())
}

/// Whether all the servers found their blocks of a share sound, and the checksums agree in each band.
fn is_sound(code: Code, members: &[&CheckedFile]) -> bool {
    let bands = members.iter().map(|member| member.sums.len()).max().unwrap_or(0);
    let agrees = |band| {
        checksums_agree(members.iter().map(|member| Some(member.sums.get(band).copied().unwrap_or(0))))
    };
    members.len() == code.servers() && members.iter().all(|member| member.is_sound) && (0..bands).all(agrees)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_share_is_sound_only_if_all_five_say_so_and_their_checksums_agree() {
        let member = |is_sound, sums: &[u32]| CheckedFile { is_sound, sums: sums.to_vec() };
        let empty = member(true, &[]);
        let data = member(true, &[7, 9]);
        assert!(is_sound(Code::DEFAULT, &[&data, &empty, &empty, &empty, &data]));
        assert!(!is_sound(Code::DEFAULT, &[&data, &empty, &empty, &data]));
        assert!(!is_sound(Code::DEFAULT, &[&data, &empty, &empty, &member(false, &[]), &data]));
        assert!(!is_sound(Code::DEFAULT, &[&data, &empty, &empty, &empty, &member(true, &[7])]));
    }
}
