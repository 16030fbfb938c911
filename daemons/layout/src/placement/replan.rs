//! Where a rebalance or a drain takes a file that exists.

use super::plan::{NoPlace, Rules};
use super::policy::Policy;
use super::site::{Copies, Member, Site};
use crate::ids::{GroupId, InodeNumber};

/// Balancing by size relieves a group until it is at most this much fuller than the mean.
const TOLERANCE: f64 = 1.05;
/// `free-space` groups that differ by more than this are evened out even if nothing else has changed.
const UNEVEN: f64 = 0.1;

/// A file as it lies now.
#[derive(Clone, Copy)]
pub struct Placed<'a> {
    pub inode: InodeNumber,
    pub stem: &'a [u8],
    pub copies: &'a [Vec<GroupId>],
    /// The footprint of one copy.
    pub bytes: u64,
}

/// Where a file's copies should be.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Plan {
    /// Every copy that the file should have. One that stays is exactly as it was.
    pub copies: Copies,
    /// Nothing stood in the way, so there is no need to look at the file again.
    pub is_final: bool,
}

/// The choice of some of a file's copies among some groups.
struct Choice<'a> {
    file: Placed<'a>,
    /// The groups that are staying, the most wanted first.
    order: Vec<&'a Member>,
    copies: usize,
    width: usize,
}

/// Whether any of these copies is on the group.
fn uses(copies: &Copies, group: GroupId) -> bool {
    copies.iter().any(|copy| copy.contains(&group))
}

fn has_full_group(site: &Site, pool: &str) -> bool {
    site.staying().any(|member| member.pool == pool && member.is_up() && !member.is_roomy_with(0))
}

fn emptiest_first<'a>(members: impl Iterator<Item = &'a Member>) -> Vec<&'a Member> {
    let mut members: Vec<_> = members.collect();
    members.sort_by(|one, other| one.fullness().total_cmp(&other.fullness()));
    members
}

impl Rules {
    /// Whether files may have to move for a reason that no commit hash shows.
    pub fn is_strained(&self, site: &Site) -> bool {
        match &self.policy {
            Policy::Hash => false,
            Policy::FreeSpace => {
                let up = emptiest_first(site.staying().filter(|member| member.is_up()));
                up.first()
                    .zip(up.last())
                    .is_some_and(|(least, most)| most.fullness() - least.fullness() > UNEVEN)
            }
            Policy::Balanced(pools) => pools.iter().any(|(pool, _)| {
                has_full_group(site, pool)
                    || site.staying().any(|member| member.pool == *pool && !member.is_up())
            }),
        }
    }

    /// Plans where a file should go. `before` is the site as the rebalance found it, and `site` counts the
    /// moves since. A pool is balanced by size if it had a full group to begin with, so that the two ways do
    /// not take turns.
    pub fn replan(&self, before: &Site, site: &Site, file: Placed) -> Result<Plan, NoPlace> {
        let Policy::Balanced(pools) = &self.policy else {
            let order: Vec<_> = match self.policy {
                Policy::Hash => self.hashed(site, file.stem).filter(|member| !member.is_retiring).collect(),
                _ => file.own_first(emptiest_first(site.staying())),
            };
            let choice = Choice { file, width: self.width.min(order.len()), order, copies: 1 };
            let plan = choice.ideal().or_else(|| choice.least_change()).ok_or(NoPlace::NoRoom)?;
            return Ok(if self.policy == Policy::Hash { plan } else { choice.evened(plan) });
        };
        let mut whole = Plan { copies: Vec::new(), is_final: true };
        for (pool, copies) in pools {
            let candidates = self.ideal_candidates(site, pool, *copies);
            if candidates.groups.len() < *copies {
                return Err(NoPlace::TooFew {
                    pool: pool.clone(),
                    groups: candidates.groups.len(),
                    copies: *copies,
                });
            }
            let order =
                candidates.order(file.inode.to_string().as_bytes()).into_iter().filter_map(|id| site.get(id));
            let mut choice =
                Choice { file, order: order.collect(), copies: *copies, width: candidates.width };
            let plan = if has_full_group(before, pool) {
                choice.order = emptiest_first(choice.order.into_iter());
                choice.least_change().map(|plan| choice.evened(Plan { is_final: true, ..plan }))
            } else if choice.order.iter().all(|member| member.is_up()) {
                choice.ideal().or_else(|| choice.least_change())
            } else {
                choice.least_change()
            };
            let plan = plan.ok_or_else(|| NoPlace::NoRoomIn(pool.clone()))?;
            whole.copies.extend(plan.copies);
            whole.is_final &= plan.is_final;
        }
        Ok(whole)
    }
}

impl Placed<'_> {
    /// Replaces the copies that are on retiring groups and no others, for a file that no one directory
    /// rules. One of several copies stays in its pool, which may be its zone.
    pub fn evacuate(self, site: &Site) -> Result<Copies, NoPlace> {
        let mut copies = self.copies.to_vec();
        for index in 0..copies.len() {
            let members = || copies[index].iter().filter_map(|id| site.get(*id));
            let Some(pool) = members().find(|member| member.is_retiring).map(|member| &member.pool) else {
                continue;
            };
            let is_taken =
                |id| copies.iter().enumerate().any(|(other, copy)| other != index && copy.contains(&id));
            let free = site
                .staying()
                .filter(|member| (copies.len() == 1 || member.pool == *pool) && !is_taken(member.id));
            let mut order = emptiest_first(free);
            order.sort_by_key(|member| member.pool != *pool);
            let file = Placed { copies: &copies[index..=index], ..self };
            let choice = Choice { file, order: file.own_first(order), copies: 1, width: copies[index].len() };
            let plan = choice.least_change().ok_or_else(|| NoPlace::NoRoomIn(pool.clone()))?;
            copies.splice(index..=index, plan.copies);
        }
        Ok(copies)
    }

    /// Puts the file's own groups first, in the order in which it has them.
    fn own_first<'a>(&self, mut members: Vec<&'a Member>) -> Vec<&'a Member> {
        let position = |id| self.copies.iter().flatten().position(|own| *own == id);
        members.sort_by_key(|member| position(member.id).unwrap_or(usize::MAX));
        members
    }

    /// The copy that it has on just these groups, in any order.
    fn copy_on(&self, members: &[&Member]) -> Option<&Vec<GroupId>> {
        self.copies.iter().find(|copy| {
            copy.len() == members.len() && members.iter().all(|member| copy.contains(&member.id))
        })
    }
}

impl Choice<'_> {
    fn member(&self, id: GroupId) -> Option<&Member> {
        self.order.iter().copied().find(|member| member.id == id)
    }

    /// The bytes that each group takes of a copy of this width.
    fn share(&self, width: usize) -> u64 {
        self.file.bytes / width.max(1) as u64
    }

    /// The most wanted groups, unless one that would take a copy is down or would be full.
    fn ideal(&self) -> Option<Plan> {
        let copy = |members: &[&Member]| {
            if let Some(existing) = self.file.copy_on(members) {
                return Some(existing.clone());
            }
            let share = self.share(self.width);
            let can_take = members.iter().all(|member| member.is_up() && member.is_roomy_with(share));
            if can_take { Some(members.iter().map(|member| member.id).collect()) } else { None }
        };
        let copies: Copies =
            self.order.chunks(self.width.max(1)).take(self.copies).map(copy).collect::<Option<_>>()?;
        if copies.len() == self.copies { Some(Plan { copies, is_final: true }) } else { None }
    }

    /// Keeps the copies that can stay, and makes up the number. One that is down is kept as a last resort.
    fn least_change(&self) -> Option<Plan> {
        let can_stay = |copy: &&Vec<GroupId>| copy.iter().all(|id| self.member(*id).is_some());
        let is_up = |copy: &Vec<GroupId>| copy.iter().all(|id| self.member(*id).is_some_and(Member::is_up));
        let (mut copies, down): (Copies, Copies) =
            self.file.copies.iter().filter(can_stay).cloned().partition(is_up);
        copies.truncate(self.copies);
        while copies.len() < self.copies {
            let copy = match self.new_copy(&copies) {
                Some(copy) => copy,
                None => down.iter().find(|copy| copy.iter().all(|id| !uses(&copies, *id)))?.clone(),
            };
            debug_assert!(copy.iter().all(|id| !uses(&copies, *id)), "an added copy shares no group");
            copies.push(copy);
        }
        Some(Plan { copies, is_final: false })
    }

    /// One more copy beside those that are chosen, on groups that are up and have room. It is as wide as
    /// leaves enough groups for the other copies that are lacking.
    fn new_copy(&self, chosen: &Copies) -> Option<Vec<GroupId>> {
        let lacking = self.copies - chosen.len();
        for width in (1..=self.width).rev() {
            let share = self.share(width);
            let fits =
                |member: &&Member| !uses(chosen, member.id) && member.is_up() && member.free_bytes > share;
            let mut members: Vec<_> = self.order.iter().copied().filter(fits).collect();
            members.sort_by_key(|member| !member.is_roomy_with(share));
            let needed = if width == 1 { 1 } else { width * lacking };
            if members.len() >= needed {
                return Some(members.iter().take(width).map(|member| member.id).collect());
            }
        }
        None
    }

    /// Moves a copy's share from a group that is fuller than the rest to the emptiest. The target ends
    /// less full than the source was, by half of what the source loses.
    fn evened(&self, mut plan: Plan) -> Plan {
        let up = emptiest_first(self.order.iter().copied().filter(|member| member.is_up()));
        let total = |amount: fn(&Member) -> u64| up.iter().map(|member| amount(member) as f64).sum::<f64>();
        let mean = total(|member| member.used_bytes)
            / total(|member| member.used_bytes.saturating_add(member.free_bytes)).max(1.0);
        for source in up.iter().rev().take_while(|source| source.fullness() > mean * TOLERANCE) {
            let Some(target) = up.iter().find(|member| !uses(&plan.copies, member.id)) else { break };
            let is_source =
                |copy: &&mut Vec<GroupId>| copy.contains(&source.id) && self.file.copies.contains(copy);
            let Some(copy) = plan.copies.iter_mut().find(is_source) else { continue };
            let share = self.share(copy.len());
            let is_better = target.fullness_with(share as f64) < source.fullness_with(share as f64 / -2.0);
            if share > 0 && target.free_bytes > share && is_better {
                for id in copy.iter_mut().filter(|id| **id == source.id) {
                    *id = target.id;
                }
            }
        }
        plan
    }
}
