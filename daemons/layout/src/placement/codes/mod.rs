//! Placement among groups whose erasure codes differ.
//!
//! The rest of this folder knows nothing of codes. Two rules are kept here, by showing it only some of the groups:
//!
//! - All the groups of one copy have one code.
//! - A file does not move to a *weaker* code, one with fewer parities, unless it has been told to leave where it is,
//!   by a drain or by a policy that names other pools, and no group that is strong enough has room.

use std::collections::{BTreeMap, BTreeSet};
use std::slice;

use rand::Rng;

use super::plan::{Draw, NoPlace, Rules};
use super::policy::Policy;
use super::replan::{Placed, Plan};
use super::site::{Copies, Member, Site};
use crate::code::Code;
use crate::ids::GroupId;

/// Each group's code. One that is not listed has the default.
#[derive(Clone, Debug, Default)]
pub struct Codes(BTreeMap<GroupId, Code>);

impl FromIterator<(GroupId, Code)> for Codes {
    fn from_iter<List: IntoIterator<Item = (GroupId, Code)>>(codes: List) -> Self {
        Self(codes.into_iter().filter(|(_, code)| *code != Code::DEFAULT).collect())
    }
}

impl Codes {
    pub fn of(&self, group: GroupId) -> Code {
        self.0.get(&group).copied().unwrap_or_default()
    }

    /// The code of a copy on these groups.
    pub fn of_copy(&self, groups: &[GroupId]) -> Code {
        groups.first().map(|first| self.of(*first)).unwrap_or_default()
    }

    /// Does as [`Rules::draw`] does. A copy's first group decides its code.
    pub fn draw(
        &self,
        rules: &Rules,
        site: &Site,
        stem: &[u8],
        random: &mut impl Rng,
    ) -> Result<Draw, NoPlace> {
        if let Some(narrow) = self.narrowed(rules, site.0.iter()) {
            let draw = narrow.draw(site, stem, random)?;
            let stays_narrow = self.narrowed(rules, site.staying()).is_some();
            return Ok(Draw { is_ideal: draw.is_ideal && stays_narrow, ..draw });
        }
        let draw = rules.draw(site, stem, random)?;
        if !self.is_mixed(&draw.groups) {
            return Ok(draw);
        }
        let again = rules.draw(
            &only(site, |member| self.of(member.id) == self.of_copy(&draw.groups)),
            stem,
            random,
        )?;
        Ok(Draw { is_ideal: draw.is_ideal && again.is_ideal, ..again })
    }

    /// Does as [`Rules::replan`] does, for a file of this length.
    pub fn replan(
        &self,
        rules: &Rules,
        before: &Site,
        site: &Site,
        file: Placed,
        length: u64,
    ) -> Result<Plan, NoPlace> {
        let site = self.long_enough(site, length);
        if self.0.is_empty() {
            return rules.replan(before, &site, file);
        }
        let Policy::Balanced(pools) = &rules.policy else {
            let must_leave = !file.copies.iter().any(|copy| is_staying(&site, copy));
            // Evening out moves one group's share, and so keeps to the code of the others.
            let keeps_code = rules.policy == Policy::FreeSpace && !must_leave;
            return self
                .one_copy(&site, file, must_leave, keeps_code, |site| rules.replan(before, site, file));
        };
        let rules = self.narrowed(rules, site.staying()).unwrap_or_else(|| rules.clone());
        let mut whole = Plan { copies: Vec::new(), is_final: true };
        for (pool, copies) in pools {
            let plan =
                self.in_pool(&rules, before, &site.within(slice::from_ref(pool)), file, pool, *copies)?;
            whole.copies.extend(plan.copies);
            whole.is_final &= plan.is_final;
        }
        Ok(whole)
    }

    /// Does as [`Placed::evacuate`] does, for a file of this length.
    pub fn evacuate(&self, site: &Site, file: Placed, length: u64) -> Result<Copies, NoPlace> {
        let site = self.long_enough(site, length);
        let mut copies = file.copies.to_vec();
        for index in 0..copies.len() {
            let mut members = copies[index].iter().filter_map(|id| site.get(*id));
            let Some(retiring) = members.find(|member| member.is_retiring) else { continue };
            let is_taken =
                |id| copies.iter().enumerate().any(|(other, copy)| other != index && copy.contains(&id));
            let is_open =
                |member: &Member| copies.len() == 1 || (member.pool == retiring.pool && !is_taken(member.id));
            let one = Placed { copies: &copies[index..=index], ..file };
            let evacuate = |site: &Site| Ok(Plan { copies: one.evacuate(site)?, is_final: true });
            let plan = self.one_copy(&only(&site, is_open), one, true, false, evacuate)?;
            copies.splice(index..=index, plan.copies);
        }
        Ok(copies)
    }

    /// Plans a file's one copy on the strongest groups that it can, and on groups of one code.
    fn one_copy(
        &self,
        site: &Site,
        file: Placed,
        may_weaken: bool,
        keeps_code: bool,
        plan: impl Fn(&Site) -> Result<Plan, NoPlace>,
    ) -> Result<Plan, NoPlace> {
        let own = file.copies.iter().map(|copy| self.of_copy(copy)).max_by_key(|code| code.parity());
        let mut parity = own.map_or(1, Code::parity);
        loop {
            let strong = only(site, |member| member.is_retiring || self.of(member.id).parity() >= parity);
            let planned = plan(&strong).and_then(|first| {
                let Some(mixed) = first.copies.iter().find(|copy| self.is_mixed(copy)) else {
                    return Ok(first);
                };
                let preferred = own.filter(|_| keeps_code).unwrap_or(self.of_copy(mixed));
                let others: BTreeSet<_> = strong.staying().map(|member| self.of(member.id)).collect();
                let mut codes = [preferred].into_iter().chain(others);
                codes.find_map(|code| plan(&self.with_code(&strong, code)).ok()).ok_or(NoPlace::NoRoom)
            });
            // A group that is down may well have room, and is waited for.
            if planned.is_ok() || !may_weaken || parity == 1 || !strong.staying().all(Member::is_up) {
                return planned;
            }
            parity -= 1;
        }
    }

    /// Plans so many of a `balanced` file's copies among the groups of one pool, which `site` has.
    fn in_pool(
        &self,
        rules: &Rules,
        before: &Site,
        site: &Site,
        file: Placed,
        pool: &str,
        copies: usize,
    ) -> Result<Plan, NoPlace> {
        let plan = |site: &Site, copies| {
            let rules = Rules { policy: Policy::Balanced(vec![(pool.to_owned(), copies)]), ..rules.clone() };
            let plan = rules.replan(before, site, file)?;
            if !plan.copies.iter().any(|copy| self.is_mixed(copy)) {
                return Ok(plan);
            }
            // One share of a wide copy was to go to another code, so all of that copy goes.
            let narrow: Copies = file.copies.iter().filter(|copy| copy.len() == 1).cloned().collect();
            rules.replan(before, site, Placed { copies: &narrow, ..file })
        };
        let own: Copies = file
            .copies
            .iter()
            .filter(|copy| copy.iter().all(|id| site.get(*id).is_some()))
            .cloned()
            .collect();
        let mut had = self.parities(if own.is_empty() { file.copies } else { &own });
        had.truncate(copies);
        let usual = plan(site, copies)?;
        if self.parities(&usual.copies).iter().zip(&had).all(|(new, old)| new >= old) {
            return Ok(usual);
        }
        let is_roomy = |id: &GroupId| site.get(*id).is_some_and(|member| member.is_roomy_with(0));
        if own.len() == copies && own.iter().all(|copy| is_staying(site, copy) && copy.iter().all(is_roomy)) {
            return Ok(Plan { copies: own, is_final: true });
        }

        // As many copies as can be are as strong as the strongest was. The rest are as strong as they can be.
        let strongest = had.first().copied().unwrap_or(1);
        let mut whole = Plan { copies: Vec::new(), is_final: false };
        for parity in (1..=strongest).rev() {
            let tier = only(site, |member| self.of(member.id).parity().min(strongest) == parity);
            let mut counts = (1..=copies - whole.copies.len()).rev();
            whole.copies.extend(
                counts.find_map(|count| plan(&tier, count).ok()).into_iter().flat_map(|plan| plan.copies),
            );
            if whole.copies.len() == copies {
                return Ok(whole);
            }
            let is_unused = |member: &Member| !whole.copies.iter().any(|copy| copy.contains(&member.id));
            if tier.staying().any(|member| !member.is_up() && is_unused(member)) {
                break;
            }
        }
        Err(NoPlace::NoRoomIn(pool.to_owned()))
    }

    /// The parities of some copies, from the most.
    fn parities(&self, copies: &[Vec<GroupId>]) -> Vec<usize> {
        let mut parities: Vec<_> = copies.iter().map(|copy| self.of_copy(copy).parity()).collect();
        parities.sort_unstable_by(|one, other| other.cmp(one));
        parities
    }

    /// Only the groups whose codes allow a file of this length.
    fn long_enough(&self, site: &Site, length: u64) -> Site {
        only(site, |member| length <= self.of(member.id).file_bytes())
    }

    /// The rules with each copy on one group, if they are `balanced` over a pool of several codes.
    ///
    /// That policy deals out a pool's groups by the inode's number, which would put different codes in one copy.
    fn narrowed<'a>(&self, rules: &Rules, members: impl Iterator<Item = &'a Member>) -> Option<Rules> {
        let Policy::Balanced(pools) = &rules.policy else { return None };
        let mut codes = BTreeMap::<&String, BTreeSet<Code>>::new();
        for member in members {
            codes.entry(&member.pool).or_default().insert(self.of(member.id));
        }
        let is_mixed = pools.iter().any(|(pool, _)| codes.get(pool).is_some_and(|codes| codes.len() > 1));
        if is_mixed && rules.width > 1 { Some(Rules { width: 1, ..rules.clone() }) } else { None }
    }

    fn is_mixed(&self, groups: &[GroupId]) -> bool {
        groups.iter().any(|group| self.of(*group) != self.of_copy(groups))
    }

    /// Only the groups that have this code, and those that files are leaving.
    fn with_code(&self, site: &Site, code: Code) -> Site {
        only(site, |member| member.is_retiring || self.of(member.id) == code)
    }
}

fn only(site: &Site, is_kept: impl Fn(&Member) -> bool) -> Site {
    Site(site.0.iter().filter(|member| is_kept(member)).cloned().collect())
}

fn is_staying(site: &Site, copy: &[GroupId]) -> bool {
    copy.iter().all(|id| site.get(*id).is_some_and(|member| !member.is_retiring))
}

#[cfg(test)]
mod tests;
