//! Whether one failure can take more servers than can be lost.

use std::collections::BTreeMap;

use cpfs_layout::Code;
use cpfs_layout::exposure::Exposure;

use super::Finding;

pub const SPREAD: &str = "Spread";
/// The reason when a failure domain has too many servers.
const SHARED: &str = "SharedFailureDomain";

/// A pod that has a node, and that node's value of the topology key.
pub struct Placed {
    pub pod: String,
    pub domain: Option<String>,
}

/// The Spread condition of a shard's metadata servers, of which there should be `expected`.
pub fn assess(placed: &[Placed], expected: i32, topology_key: &str) -> Finding {
    let mut pods_by_domain = BTreeMap::<_, Vec<_>>::new();
    for Placed { pod, domain } in placed {
        pods_by_domain.entry(domain.as_deref().unwrap_or_default()).or_default().push(pod.as_str());
    }
    let shared = pods_by_domain.iter().filter(|(_, pods)| pods.len() > 1);
    let shared: Vec<_> =
        shared.map(|(domain, pods)| format!("{} share {topology_key}={domain}", pods.join(", "))).collect();
    let fault = format!(
        "{}, whose loss could stop the service; {expected} failure domains are needed to keep them apart",
        shared.join(", and ")
    );
    let sound = format!("No two servers share a {topology_key}");
    conclude(placed, expected, topology_key, Some(fault).filter(|_| !shared.is_empty()), sound)
}

/// The Spread condition of a group's data servers.
pub fn assess_group(placed: &[Placed], code: Code, topology_key: &str) -> Finding {
    let fault = exposure(placed, code).map(|exposure| format!("By {topology_key}, the group {exposure}"));
    let sound = format!("The group survives the loss of any one {topology_key}");
    conclude(placed, code.servers() as i32, topology_key, fault, sound)
}

pub fn exposure(placed: &[Placed], code: Code) -> Option<Exposure> {
    Exposure::of(code, placed.iter().filter_map(|server| server.domain.as_deref()))
}

/// The same in a few words, for a column.
pub fn risk(exposure: &Exposure) -> String {
    let domains: Vec<_> = exposure.fatal.iter().map(|(domain, _)| domain.as_str()).collect();
    let remedy =
        exposure.fitting_codes().first().map_or("no code fits".to_owned(), |code| format!("{code} fits"));
    format!("loses data with {}; {remedy}", domains.join(" or "))
}

/// A cluster's condition, which is that of its metadata servers unless one of its groups would lose data.
pub fn with_groups(meta: Finding, group_faults: Vec<String>) -> Finding {
    if group_faults.is_empty() {
        return meta;
    }
    let own = Some(meta.message).filter(|_| meta.holds == Some(false));
    Finding::new(
        SPREAD,
        Some(false),
        SHARED,
        group_faults.into_iter().chain(own).collect::<Vec<_>>().join(". "),
    )
}

fn conclude(
    placed: &[Placed],
    expected: i32,
    topology_key: &str,
    fault: Option<String>,
    sound: String,
) -> Finding {
    if let Some(Placed { pod, .. }) = placed.iter().find(|server| server.domain.is_none()) {
        let message = format!("The node of {pod} has no label {topology_key}; label it, or change the key");
        return Finding::new(SPREAD, Some(false), "NodeNotLabelled", message);
    }
    if let Some(message) = fault {
        return Finding::new(SPREAD, Some(false), SHARED, message);
    }
    if placed.len() < usize::try_from(expected).unwrap_or(0) {
        let message = format!("{} of {expected} servers have a node", placed.len());
        return Finding::new(SPREAD, None, "NotScheduled", message);
    }
    Finding::new(SPREAD, Some(true), "Spread", sound)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn assess_domains(domains: &[Option<&str>]) -> Finding {
        let place = |(index, domain): (usize, &Option<&str>)| Placed {
            pod: format!("pod-{index}"),
            domain: domain.map(str::to_owned),
        };
        assess(&domains.iter().enumerate().map(place).collect::<Vec<_>>(), 3, "zone")
    }

    #[test]
    fn servers_are_spread_only_when_all_are_placed_apart() {
        assert_eq!(assess_domains(&[Some("a"), Some("b"), Some("c")]).holds, Some(true));
        assert_eq!(assess_domains(&[Some("a"), Some("b")]).holds, None);
        assert_eq!(assess_domains(&[Some("a"), Some("b"), None]).reason, "NodeNotLabelled");
    }

    #[test]
    fn a_group_may_have_as_many_servers_in_a_domain_as_it_has_parities() {
        let place = |domain: &str| Placed { pod: String::new(), domain: Some(domain.to_owned()) };
        let placed = ["a", "b", "a", "b", "c", "c"].map(place);
        assert_eq!(assess_group(&placed, Code::new(4, 2).unwrap(), "zone").holds, Some(true));
        let finding = assess_group(&placed[..5], Code::DEFAULT, "zone");
        assert_eq!(finding.holds, Some(false));
        assert!(
            finding.message.contains("lose data with the loss of a (2 servers) or b (2 servers)"),
            "{finding:?}"
        );
        assert_eq!(risk(&exposure(&placed[..5], Code::DEFAULT).unwrap()), "loses data with a or b; 2+1 fits");
    }

    #[test]
    fn servers_that_share_a_domain_are_named() {
        let finding = assess_domains(&[Some("a"), Some("b"), Some("a")]);
        assert_eq!(finding.holds, Some(false));
        assert!(finding.message.starts_with("pod-0, pod-2 share zone=a"), "{}", finding.message);
    }
}
