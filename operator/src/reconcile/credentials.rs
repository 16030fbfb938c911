//! Keeps a cluster's Secrets issued and renewed.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use cpfs_crds::{ADMIN_CONFIG_KEY, CpfsCluster, admin_secret};
use cpfs_net::admin::{Admin, AdminError};
use cpfs_net::config::Config;
use cpfs_net::pki::{Authority, BadCredential, Credential, Identity, RENEWED_LIFETIME};
use cpfs_net::text;
use cpfs_net::transport::LocalHost;
use k8s_openapi::api::core::v1::Secret;
use kube::{Client, ResourceExt};

use super::apply::{api_beside, apply};
use super::{Context, Error};
use crate::certificates::{Custody, Wanted};
use crate::objects::meta;
use crate::objects::secrets::{self, AUTHORITY_KEY, SERVER_KEY};

const NEXT_KEY: &str = "next.pem";
const SINCE_KEY: &str = "since";
/// Long enough for most elections, so that a failover is not reported as an outage.
const ADMIN_TIMEOUT: Duration = Duration::from_secs(2);

/// A Secret that is absent has no keys.
struct Stored(Secret);

impl Stored {
    async fn read(client: &Client, cluster: &CpfsCluster, name: &str) -> Result<Self, Error> {
        Ok(Self(api_beside::<Secret>(client, cluster).get_opt(name).await?.unwrap_or_default()))
    }

    fn text(&self, key: &str) -> Option<String> {
        self.0.data.as_ref()?.get(key).map(|bytes| text::decode(&bytes.0).unwrap_or_default())
    }

    fn administrator(&self) -> Option<Credential> {
        Some(Config::parse(&self.text(ADMIN_CONFIG_KEY)?).ok()?.credential)
    }
}

fn unusable(name: &str) -> impl Fn(BadCredential) -> Error {
    move |cause| Error::Secret { name: name.to_owned(), cause }
}

pub async fn admin(client: &Client, cluster: &CpfsCluster) -> Result<Admin, AdminError> {
    let unavailable = |message| AdminError { code: tonic::Code::Unavailable, message };
    let name = admin_secret(&cluster.name_any());
    let stored =
        Stored::read(client, cluster, &name).await.map_err(|error| unavailable(error.to_string()))?;
    let lacking = || {
        unavailable(format!("the Secret {name} is not issued yet; see the CpfsCluster's condition Applied"))
    };
    let host = LocalHost::with(stored.administrator().ok_or_else(lacking)?);
    Admin::on(&host, &meta::addresses(cluster), ADMIN_TIMEOUT).map_err(|error| unavailable(error.to_string()))
}

async fn wanted(client: &Client, cluster: &CpfsCluster, realm: &str) -> Result<Wanted, Error> {
    let Some(name) = cluster.spec.tls.as_ref().and_then(|tls| tls.ca_secret_name.as_ref()) else {
        return Ok(Wanted::Own);
    };
    let stored = Stored::read(client, cluster, name).await?;
    let (certificate, key) =
        stored.text("tls.crt").zip(stored.text("tls.key")).ok_or_else(|| Error::NoCa(name.clone()))?;
    Authority::adopt(realm, &format!("{certificate}\n{key}")).map(Wanted::Given).map_err(unusable(name))
}

/// A CA Secret that cannot be used is reported, and the certificates go on being renewed by the last good one.
pub async fn keep(context: &Context, cluster: &CpfsCluster) -> Result<(), Error> {
    let client = &context.client;
    let now = SystemTime::now();
    let name = secrets::authority_name(cluster);
    let realm = format!("{}.{}", cluster.name_any(), cluster.namespace().unwrap_or_default());
    let stored = Stored::read(client, cluster, &name).await?;
    let wanted = wanted(client, cluster, &realm).await;
    let [authority, next] = [AUTHORITY_KEY, NEXT_KEY]
        .map(|key| stored.text(key).map(|text| Authority::parse(&text).map_err(unusable(&name))).transpose());
    let seconds: u32 = stored.text(SINCE_KEY).and_then(|text| text.parse().ok()).unwrap_or(0);
    let next = next?;
    let since = UNIX_EPOCH + Duration::from_secs(seconds.into());
    let servers = secrets::server_name(cluster);
    let administrators = admin_secret(&cluster.name_any());
    let server = Stored::read(client, cluster, &servers)
        .await?
        .text(SERVER_KEY)
        .and_then(|pem| Credential::parse(&pem).ok());
    let administrator = Stored::read(client, cluster, &administrators).await?.administrator();
    // A step's time runs only from when its credentials have gone out.
    let is_out = |authority: &Authority| {
        [&server, &administrator]
            .iter()
            .all(|credential| credential.as_ref().is_some_and(|credential| authority.would_issue(credential)))
    };
    let custody = authority?.map(|authority| Custody {
        since: if is_out(&authority) { since } else { now },
        authority,
        next,
    });
    let (custody, verdict) = match (custody, wanted) {
        (None, wanted) => (Custody::first(&realm, wanted?, now), Ok(())),
        (Some(custody), Ok(wanted)) => (custody.advance(&realm, wanted, now), Ok(())),
        (Some(custody), Err(error)) => (Ok(custody), Err(error)),
    };
    let custody = custody.map_err(unusable(&name))?;
    let since = custody.since.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs().to_string();
    let next = custody.next.as_ref().map(|next| (NEXT_KEY, next.to_text()));
    let data = [(AUTHORITY_KEY, custody.authority.to_text()), (SINCE_KEY, since)].into_iter().chain(next);
    apply(client, secrets::secret(cluster, name.clone(), data)).await?;

    let lifetime =
        cluster.spec.tls.as_ref().and_then(|tls| text::parse_interval(tls.certificate_lifetime.as_ref()?));
    let lifetime = lifetime.map_or(RENEWED_LIFETIME, Duration::from_secs);
    let renewed =
        |stored, identity| custody.credential(stored, identity, lifetime, now).map_err(unusable(&name));
    let server = renewed(server, Identity::Server)?;
    apply(client, secrets::secret(cluster, servers, [(SERVER_KEY, server.pem().to_owned())])).await?;
    let credential = renewed(administrator, Identity::Administrator)?;
    let config = Config { meta: meta::addresses(cluster), volume: None, credential };
    apply(client, secrets::secret(cluster, administrators, [(ADMIN_CONFIG_KEY, config.to_yaml())])).await?;

    let (role, binding) = secrets::driver_access(cluster, &context.node_plugin);
    apply(client, role).await?;
    apply(client, binding).await.and(verdict)
}
