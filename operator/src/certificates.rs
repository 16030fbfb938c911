//! When a cluster's certificates are issued again, and how one CA takes over from another.
//!
//! 1. Everyone is given the new CA to trust, beside the old.
//! 2. Once that has reached them, the new one issues.
//! 3. Once its certificates have reached them, the old one is trusted no more.

use std::time::{Duration, SystemTime};

use cpfs_net::pki::{Authority, BadCredential, Credential, Identity};

/// The kubelet takes a minute or two to pass a Secret on, and the node plugin as long again.
const STEP: Duration = Duration::from_secs(15 * 60);

/// A cluster's CA, and the one that is to replace it.
pub struct Custody {
    pub authority: Authority,
    /// During step 1.
    pub next: Option<Authority>,
    /// When the last step was taken.
    pub since: SystemTime,
}

/// Which CA the spec asks for.
pub enum Wanted {
    Own,
    Given(Authority),
}

impl Custody {
    pub fn first(realm: &str, wanted: Wanted, now: SystemTime) -> Result<Self, BadCredential> {
        let authority = match wanted {
            Wanted::Own => Authority::generate(realm)?,
            Wanted::Given(given) => given,
        };
        Ok(Self { authority, next: None, since: now })
    }

    /// Takes at most one step. A change that is past step 1 is finished before another begins.
    pub fn advance(self, realm: &str, wanted: Wanted, now: SystemTime) -> Result<Self, BadCredential> {
        let is_wanted = |next: &Authority| {
            if let Wanted::Given(given) = &wanted { given.is_same_ca(next) } else { next.is_own() }
        };
        if self.next.as_ref().is_some_and(|next| !is_wanted(next)) {
            return Ok(Self { authority: self.authority.alone(), next: None, since: now });
        } else if self.authority.trusts_another() {
            if now < self.since + STEP {
                return Ok(self);
            }
            let authority = match self.next {
                Some(next) => next.trusting(&self.authority),
                None => self.authority.alone(),
            };
            return Ok(Self { authority, next: None, since: now });
        }
        let next = match wanted {
            Wanted::Own if !self.authority.is_own() => Authority::generate(realm)?,
            Wanted::Given(given) if !given.is_same_ca(&self.authority) => given,
            _ => return Ok(self),
        };
        Ok(Self { authority: self.authority.trusting(&next), next: Some(next), since: now })
    }

    /// The stored credential, for as long as it will do.
    pub fn credential(
        &self,
        stored: Option<Credential>,
        identity: Identity,
        lifetime: Duration,
        now: SystemTime,
    ) -> Result<Credential, BadCredential> {
        let will_do = |credential: &Credential| {
            self.authority.would_issue(credential)
                && credential.identity() == identity
                && credential.lifetime() == lifetime
                && !credential.is_due(now)
        };
        stored.filter(will_do).map_or_else(|| self.authority.issue(identity, now, lifetime), Ok)
    }
}

#[cfg(test)]
mod tests {
    use cpfs_net::transport::LocalHost;
    use futures::StreamExt;

    use super::*;

    const LIFETIME: Duration = Duration::from_secs(86_400);

    async fn can_meet(one: &Credential, other: &Credential) -> bool {
        let (mut listener, address) =
            LocalHost::with(one.clone()).listen(([127, 0, 0, 1], 0).into()).unwrap();
        let accepted = tokio::spawn(async move { listener.next().await });
        // Each side has checked the other's certificate once both have their connection.
        let connected = LocalHost::with(other.clone()).connect(&address.to_string()).await;
        connected.is_ok() && accepted.await.unwrap().is_some()
    }

    #[test]
    fn a_credential_is_kept_until_it_is_due_or_the_lifetime_changes() {
        let now = SystemTime::now();
        let custody = Custody::first("test", Wanted::Own, now).unwrap();
        let first = custody.credential(None, Identity::Server, LIFETIME, now).unwrap();
        let is_kept = |lifetime, now| {
            custody.credential(Some(first.clone()), Identity::Server, lifetime, now).unwrap().pem()
                == first.pem()
        };
        assert!(is_kept(LIFETIME, now + LIFETIME / 4));
        assert!(!is_kept(LIFETIME, now + LIFETIME / 2) && !is_kept(LIFETIME * 2, now));
    }

    #[tokio::test]
    async fn while_one_ca_takes_over_from_another_those_a_step_apart_can_always_meet() {
        let given = Authority::generate("test").unwrap().to_text();
        let start = SystemTime::now();
        let mut custody = Custody::first("test", Wanted::Own, start).unwrap();
        let mut issued = vec![custody.credential(None, Identity::Server, LIFETIME, start).unwrap()];
        for minute in 0..60 {
            let wanted = Wanted::Given(Authority::adopt("test", &given).unwrap());
            custody = custody.advance("test", wanted, start + Duration::from_secs(60 * minute)).unwrap();
            let next = custody.credential(issued.last().cloned(), Identity::Server, LIFETIME, start).unwrap();
            if next.pem() != issued.last().unwrap().pem() {
                assert_eq!(minute, 15 * (issued.len() as u64 - 1));
                issued.push(next);
            }
        }
        assert_eq!((issued.len(), custody.authority.to_text() == given), (4, true));
        for [old, new] in issued.array_windows() {
            assert!(can_meet(old, new).await && can_meet(new, old).await);
        }
        assert!(!can_meet(&issued[0], &issued[3]).await);
    }
}
