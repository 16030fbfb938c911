//! Where a new file goes.

use std::collections::BTreeSet;

use rand::Rng;

use super::ranges::name_hash;
use super::{Ballot, Copies, Health, Member, Policy, Ranges, Site, by_free_space};
use crate::{GroupId, InodeNumber};

/// Rehashes beyond four for each group wanted, after which the groups are taken in turn.
const SPARE_TURNS: usize = 16;

/// What a directory asks of its files.
#[derive(Clone, Debug)]
pub struct Rules {
    pub directory: InodeNumber,
    pub policy: Policy,
    /// How many groups a copy spans, if there are so many.
    pub width: usize,
    /// For `hash`.
    pub ranges: Option<Ranges>,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum NoPlace {
    #[error("pool {pool} has {groups} groups that are not retiring, too few for {copies} copies")]
    TooFew { pool: String, groups: usize, copies: usize },
    #[error("too few groups of pool {0} are up and have room")]
    NoRoomIn(String),
    #[error("no group that the volume may use is up and has room")]
    NoRoom,
}

#[derive(Clone, Debug, Default)]
pub struct Draw {
    /// The one copy, unless there are ballots.
    pub groups: Vec<GroupId>,
    pub ballots: Vec<Ballot>,
    /// No group was passed over, so a rebalance would leave the file where it is.
    pub is_ideal: bool,
}

impl Draw {
    pub fn copies(&self, inode: InodeNumber) -> Copies {
        let plain = Some(self.groups.clone()).filter(|groups| !groups.is_empty());
        plain.into_iter().chain(self.ballots.iter().flat_map(|ballot| ballot.cast(inode))).collect()
    }
}

/// How far a group is from being a good place for a new file. It is none if it is known to be full.
fn reluctance(member: &Member) -> Option<(bool, bool)> {
    (member.free_bytes > 0 || !member.is_up()).then_some((!member.is_up(), member.is_retiring))
}

impl Rules {
    /// `site` has the groups of the volume's pools, and `stem` is the part of the name that is hashed.
    pub fn draw(&self, site: &Site, stem: &[u8], random: &mut impl Rng) -> Result<Draw, NoPlace> {
        if let Policy::Balanced(pools) = &self.policy {
            let mut draw = Draw { is_ideal: true, ..Draw::default() };
            for (pool, copies) in pools {
                let ideal = self.ballot(site, pool, *copies);
                let usable = self.usable_ballot(site, pool, &ideal)?;
                draw.is_ideal &= usable == ideal;
                draw.ballots.push(usable);
            }
            return Ok(draw);
        }
        let with_room = || site.0.iter().filter(|member| member.free_bytes > 0);
        let best = with_room().filter_map(reluctance).min().ok_or(NoPlace::NoRoom)?;
        let usable = |member: &&Member| member.free_bytes > 0 && reluctance(member) == Some(best);
        let (groups, is_ideal) = if self.policy == Policy::Hash {
            let groups: Vec<_> =
                self.hashed(site, stem).filter(usable).map(|member| member.id).take(self.width).collect();
            let ideal = self.hashed(site, stem).filter(|it| !it.is_retiring).map(|it| it.id).take(self.width);
            let is_ideal = ideal.eq(groups.iter().copied());
            (groups, is_ideal)
        } else {
            let health = with_room().filter(usable).map(|it| it.health).max().unwrap_or(Health::Down);
            let healthiest = with_room().filter(usable).filter(|member| member.health == health);
            let free_bytes: Vec<_> = healthiest.map(|member| (member.id, member.free_bytes)).collect();
            let groups = by_free_space(&free_bytes, self.width, random);
            let is_ideal = groups.len() == self.width.min(site.staying().count());
            (groups, is_ideal)
        };
        Ok(Draw { groups, ballots: Vec::new(), is_ideal })
    }

    /// Every group once, in the order in which the ranges offer them to a name.
    pub(super) fn hashed<'a>(&'a self, site: &'a Site, stem: &'a [u8]) -> impl Iterator<Item = &'a Member> {
        let hash = move |turn: usize| name_hash(self.directory, stem, turn as u64);
        let turns = 0..self.width.min(site.0.len()) * 4 + SPARE_TURNS;
        let offered = turns.filter_map(move |turn| site.get(self.ranges.as_ref()?.group_at(hash(turn))));
        let (before, after) = site.0.split_at(hash(0) as usize % site.0.len().max(1));
        let mut seen = BTreeSet::new();
        offered.chain(after).chain(before).filter(move |member| seen.insert(member.id))
    }

    /// Over all of a pool that is staying. It may have too few groups.
    pub(super) fn ballot(&self, site: &Site, pool: &str, copies: usize) -> Ballot {
        let mut members: Vec<_> = site.staying().filter(|member| member.pool == pool).collect();
        members.sort_by_key(|member| &member.uuid);
        Ballot {
            key: Ballot::key_of(members.iter().map(|member| &*member.uuid)),
            groups: members.iter().map(|member| member.id).collect(),
            copies,
            width: self.width.min(members.len() / copies).max(1),
        }
    }

    /// Groups that are retiring or down are used only to make up the number. A copy on one that is down
    /// is filled in when it returns.
    fn usable_ballot(&self, site: &Site, pool: &str, ideal: &Ballot) -> Result<Ballot, NoPlace> {
        let copies = ideal.copies;
        let in_pool = || site.0.iter().filter(|member| member.pool == pool);
        let mut members: Vec<_> = in_pool().filter(|member| reluctance(member).is_some()).collect();
        members.sort_by_key(|member| reluctance(member));
        members.truncate(members.iter().filter(|it| it.is_up() && !it.is_retiring).count().max(copies));
        if in_pool().count() < copies {
            return Err(NoPlace::TooFew { pool: pool.to_owned(), groups: ideal.groups.len(), copies });
        } else if members.len() < copies {
            return Err(NoPlace::NoRoomIn(pool.to_owned()));
        }
        members.sort_by_key(|member| &member.uuid);
        let groups = members.iter().map(|it| it.id).collect();
        let width = self.width.min(members.len() / copies);
        Ok(Ballot { key: ideal.key.clone(), groups, copies, width })
    }
}
