//! Whether one failure can take more than one server.

use std::collections::BTreeMap;

use super::Finding;

const SPREAD: &str = "Spread";

/// A pod that has a node, and that node's value of the topology key.
pub struct Placed {
    pub pod: String,
    pub domain: Option<String>,
}

pub fn assess(placed: &[Placed], expected: i32, topology_key: &str) -> Finding {
    let mut pods_by_domain = BTreeMap::<_, Vec<_>>::new();
    for Placed { pod, domain } in placed {
        let Some(domain) = domain else {
            let message =
                format!("The node of {pod} has no label {topology_key}; label it, or change the key");
            return Finding::new(SPREAD, Some(false), "NodeNotLabelled", message);
        };
        pods_by_domain.entry(domain).or_default().push(pod.as_str());
    }
    if let Some((domain, pods)) = pods_by_domain.iter().find(|(_, pods)| pods.len() > 1) {
        let message = format!(
            "{} share {topology_key}={domain}, whose loss could stop the service; {expected} failure domains \
             are needed to keep them apart",
            pods.join(", ")
        );
        return Finding::new(SPREAD, Some(false), "SharedFailureDomain", message);
    }
    if placed.len() < usize::try_from(expected).unwrap_or(0) {
        let message = format!("{} of {expected} servers have a node", placed.len());
        return Finding::new(SPREAD, None, "NotScheduled", message);
    }
    Finding::new(SPREAD, Some(true), "Spread", format!("No two servers share a {topology_key}"))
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
    fn servers_that_share_a_domain_are_named() {
        let finding = assess_domains(&[Some("a"), Some("b"), Some("a")]);
        assert_eq!(finding.holds, Some(false));
        assert!(finding.message.starts_with("pod-0, pod-2 share zone=a"), "{}", finding.message);
    }
}
