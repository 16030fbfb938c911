//! Where a new file goes.

use std::collections::BTreeSet;

use rand::Rng;

use super::balanced::Candidates;
use super::free_space::by_free_space;
use super::policy::Policy;
use super::ranges::{Ranges, name_hash};
use super::site::{Copies, Health, Member, Site};
use crate::ids::{GroupId, InodeNumber};

/// Rehashes beyond four for each group wanted, after which the groups are taken in turn.
const EXTRA_TURNS: usize = 16;

/// What a directory asks of its files.
#[derive(Clone, Debug)]
pub struct Rules {
    pub directory: InodeNumber,
    pub policy: Policy,
    /// How many groups a copy spans, if there are so many.
    pub width: usize,
    /// The directory's ranges, which only `hash` uses.
    pub ranges: Option<Ranges>,
}

/// Why a file cannot be placed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum NoPlace {
    #[error("pool {pool} has {groups} groups that are not retiring, too few for {copies} copies")]
    TooFew { pool: String, groups: usize, copies: usize },
    #[error("too few groups of pool {0} are up and have room")]
    NoRoomIn(String),
    #[error("no group that the volume may use is up and has room")]
    NoRoom,
}

/// The place of a new file, as far as it can be decided before the file has an inode number.
#[derive(Clone, Debug, Default)]
pub struct Draw {
    /// The groups of the one copy. It is empty under `balanced`.
    pub groups: Vec<GroupId>,
    /// Under `balanced`, the candidates in each pool.
    pub ballots: Vec<Candidates>,
    /// No group was passed over, so a rebalance would leave the file where it is.
    pub is_ideal: bool,
}

impl Draw {
    pub fn copies(&self, inode: InodeNumber) -> Copies {
        let mut copies = Copies::new();
        if !self.groups.is_empty() {
            copies.push(self.groups.clone());
        }
        for candidates in &self.ballots {
            copies.extend(candidates.choose(inode));
        }
        copies
    }
}

/// How far a group is from being a good place for a new file. The least is the best, and earlier fields count
/// for more.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Reluctance {
    is_down: bool,
    is_retiring: bool,
}

/// A group's reluctance, or `None` if it is known to be full.
fn reluctance(member: &Member) -> Option<Reluctance> {
    if member.is_up() && member.free_bytes == 0 {
        return None;
    }
    Some(Reluctance { is_down: !member.is_up(), is_retiring: member.is_retiring })
}

/// The test of whether a file with one copy may go to a group: it has room, and no group with room is less
/// reluctant.
fn usable_in(site: &Site) -> Result<impl Fn(&Member) -> bool, NoPlace> {
    let with_room = site.0.iter().filter(|member| member.free_bytes > 0);
    let least = with_room.filter_map(reluctance).min().ok_or(NoPlace::NoRoom)?;
    Ok(move |member: &Member| member.free_bytes > 0 && reluctance(member) == Some(least))
}

impl Rules {
    /// Places a new file. `site` has the groups of the volume's pools, and `stem` is the part of the name
    /// that is hashed.
    pub fn draw(&self, site: &Site, stem: &[u8], random: &mut impl Rng) -> Result<Draw, NoPlace> {
        match &self.policy {
            Policy::FreeSpace => self.draw_by_free_space(site, random),
            Policy::Hash => self.draw_by_hash(site, stem),
            Policy::Balanced(pools) => self.draw_balanced(site, pools),
        }
    }

    fn draw_by_free_space(&self, site: &Site, random: &mut impl Rng) -> Result<Draw, NoPlace> {
        let is_usable = usable_in(site)?;
        let usable = || site.0.iter().filter(|member| is_usable(member));
        let health = usable().map(|member| member.health).max().unwrap_or(Health::Down);
        let healthiest = usable().filter(|member| member.health == health);
        let free_bytes: Vec<_> = healthiest.map(|member| (member.id, member.free_bytes)).collect();
        let groups = by_free_space(&free_bytes, self.width, random);
        let is_ideal = groups.len() == self.width.min(site.staying().count());
        Ok(Draw { groups, ballots: Vec::new(), is_ideal })
    }

    fn draw_by_hash(&self, site: &Site, stem: &[u8]) -> Result<Draw, NoPlace> {
        let is_usable = usable_in(site)?;
        let usable = self.hashed(site, stem).filter(|member| is_usable(member));
        let groups: Vec<_> = usable.map(|member| member.id).take(self.width).collect();
        let staying = self.hashed(site, stem).filter(|member| !member.is_retiring);
        let is_ideal = staying.map(|member| member.id).take(self.width).eq(groups.iter().copied());
        Ok(Draw { groups, ballots: Vec::new(), is_ideal })
    }

    fn draw_balanced(&self, site: &Site, pools: &[(String, usize)]) -> Result<Draw, NoPlace> {
        let mut draw = Draw { is_ideal: true, ..Draw::default() };
        for (pool, copies) in pools {
            let ideal = self.ideal_candidates(site, pool, *copies);
            let usable = self.usable_candidates(site, pool, &ideal)?;
            draw.is_ideal &= usable == ideal;
            draw.ballots.push(usable);
        }
        Ok(draw)
    }

    /// Every group once, in the order in which the ranges offer them to a name.
    pub(super) fn hashed<'a>(&'a self, site: &'a Site, stem: &'a [u8]) -> impl Iterator<Item = &'a Member> {
        let hash = move |turn: usize| name_hash(self.directory, stem, turn as u64);
        let turns = 0..self.width.min(site.0.len()) * 4 + EXTRA_TURNS;
        let offered = turns.filter_map(move |turn| site.get(self.ranges.as_ref()?.group_at(hash(turn))));
        let (before, after) = site.0.split_at(hash(0) as usize % site.0.len().max(1));
        let mut seen = BTreeSet::new();
        offered.chain(after).chain(before).filter(move |member| seen.insert(member.id))
    }

    /// The candidates if all of a pool's staying groups could be used. There may be too few.
    pub(super) fn ideal_candidates(&self, site: &Site, pool: &str, copies: usize) -> Candidates {
        let mut members: Vec<_> = site.staying().filter(|member| member.pool == pool).collect();
        members.sort_by_key(|member| &member.uuid);
        Candidates {
            key: Candidates::key_of(members.iter().map(|member| &*member.uuid)),
            groups: members.iter().map(|member| member.id).collect(),
            copies,
            width: self.width.min(members.len() / copies).max(1),
        }
    }

    /// The candidates that can be used now. Groups that are retiring or down are used only to make up the
    /// number. A copy on one that is down is filled in when it returns.
    fn usable_candidates(&self, site: &Site, pool: &str, ideal: &Candidates) -> Result<Candidates, NoPlace> {
        let copies = ideal.copies;
        let in_pool = || site.0.iter().filter(|member| member.pool == pool);
        let mut members: Vec<_> = in_pool().filter(|member| reluctance(member).is_some()).collect();
        members.sort_by_key(|member| reluctance(member));
        members.truncate(
            members.iter().filter(|member| member.is_up() && !member.is_retiring).count().max(copies),
        );
        if in_pool().count() < copies {
            return Err(NoPlace::TooFew { pool: pool.to_owned(), groups: ideal.groups.len(), copies });
        } else if members.len() < copies {
            return Err(NoPlace::NoRoomIn(pool.to_owned()));
        }
        members.sort_by_key(|member| &member.uuid);
        let groups = members.iter().map(|member| member.id).collect();
        let width = self.width.min(members.len() / copies);
        Ok(Candidates { key: ideal.key.clone(), groups, copies, width })
    }
}
