//! Who gets a connection at all, and renewal.

use std::fs;
use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::os::unix::fs::MetadataExt;
use std::process::Command;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use cpfs_net::config::Config;
use cpfs_net::pki::{Authority, Credential, Identity, PROVIDER};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};

use super::{block_on, config, credential, mount, raw};
use crate::harness::{
    Cluster, assert_holds, cpfs, http_get, noise, refusal, succeed, wait_until, write_durably,
};

const HOUR: Duration = Duration::from_secs(3600);

fn authority_text(cluster: &Cluster) -> String {
    fs::read_to_string(cluster.dir.join("authority.pem")).unwrap()
}

fn administrator(authority: &str, issued: SystemTime) -> Credential {
    Authority::parse(authority).unwrap().issue(Identity::Administrator, issued, HOUR).unwrap()
}

/// Trusts the cluster, shows this credential or none, and waits for a server's first word.
fn knock(cluster: &Cluster, server: &str, credential: Option<&Credential>) -> io::Result<()> {
    let mut roots = RootCertStore::empty();
    roots.add(CertificateDer::from_pem_slice(authority_text(cluster).as_bytes()).unwrap()).unwrap();
    let builder = ClientConfig::builder_with_provider(PROVIDER.clone())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_root_certificates(roots);
    let config = match credential.map(|credential| credential.pem().as_bytes()) {
        None => builder.with_no_client_auth(),
        Some(pem) => builder
            .with_client_auth_cert(
                vec![CertificateDer::from_pem_slice(pem).unwrap()],
                PrivateKeyDer::from_pem_slice(pem).unwrap(),
            )
            .unwrap(),
    };
    let connection =
        ClientConnection::new(Arc::new(config), "server.cpfs.invalid".try_into().unwrap()).unwrap();
    let mut stream = StreamOwned::new(connection, TcpStream::connect(cluster.address(server, "listen"))?);
    // The metadata server speaks first. A data server answers a frame with no operation.
    if server.starts_with("data") {
        stream.write_all(b"CPF\x01\0\0\0\0\0\0\0\0")?;
    }
    stream.read_exact(&mut [0])
}

/// The alert can be lost to a reset, so it is the servers' own counts that show why.
#[track_caller]
fn assert_refused(cluster: &Cluster, credential: Option<&Credential>, cause: &str) {
    let good = administrator(&authority_text(cluster), SystemTime::now());
    for server in ["meta-0-0", "data-0-0"] {
        knock(cluster, server, Some(&good)).unwrap();
        knock(cluster, server, credential).unwrap_err();
        let log = cluster.dir.join(format!("logs/{server}.log"));
        wait_until("the refusal to be logged", || fs::read_to_string(&log).unwrap().contains(cause));
        assert!(
            http_get(&cluster.address(server, "metrics"), "/metrics")
                .unwrap()
                .1
                .contains("cpfs_handshakes_refused_total")
        );
    }
}

#[test]
fn a_caller_with_no_certificate_is_refused() {
    let cluster = Cluster::start(&[]);
    assert_refused(&cluster, None, "peer sent no certificates");
    for (server, plain) in
        [("meta-0-0", &b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"[..]), ("data-0-0", b"CPF\x01\0\0\0\0\0\0\0\0")]
    {
        let mut stream = TcpStream::connect(cluster.address(server, "listen")).unwrap();
        let mut answer = Vec::new();
        stream.write_all(plain).unwrap();
        stream.read_to_end(&mut answer).ok();
        assert!(answer.len() <= 7, "{server} said more than an alert: {answer:?}");
    }
}

#[test]
fn a_certificate_from_another_ca_is_refused() {
    let cluster = Cluster::start(&[]);
    let own = authority_text(&cluster);
    let realm = own.lines().next().unwrap().rsplit(' ').next().unwrap();
    let credential = administrator(&Authority::generate(realm).unwrap().to_text(), SystemTime::now());
    assert_refused(&cluster, Some(&credential), "from another CA");
    let path = cluster.scratch.join("stranger.yaml");
    let meta = vec![cluster.address("meta-0-0", "listen")];
    fs::write(&path, Config { meta, volume: None, credential }.to_yaml()).unwrap();
    refusal(cpfs(&["status", "--config"]).arg(path), &["from another CA"]);
}

#[test]
fn a_certificate_for_another_cluster_with_the_same_ca_is_refused() {
    let cluster = Cluster::start(&[]);
    let sibling = Authority::adopt("sibling", &authority_text(&cluster)).unwrap().to_text();
    assert_refused(&cluster, Some(&administrator(&sibling, SystemTime::now())), "for another cluster");
}

#[test]
fn an_expired_certificate_is_refused_and_ends_its_connections() {
    let cluster = Cluster::start(&[]);
    assert_refused(
        &cluster,
        Some(&administrator(&authority_text(&cluster), SystemTime::now() - 2 * HOUR)),
        "expired",
    );
    let brief = config(&cluster, "brief", &["--lifetime", "8s"]);
    block_on(async {
        let mut session = raw::Session::open(&brief, "brief").await.unwrap();
        // The session would last longer, and its end would be FAILED_PRECONDITION.
        assert_ne!(session.reply().await.unwrap_err().code(), tonic::Code::FailedPrecondition);
    });
    let path = cluster.scratch.join("expired.yaml");
    fs::write(&path, brief.to_yaml()).unwrap();
    refusal(cpfs(&["status", "--config"]).arg(path), &["credential has expired"]);
}

#[test]
fn certificates_rotate_under_a_workload_that_checks_its_data() {
    let cluster =
        Cluster::start(&["--meta-replicas", "3", "--meta-shards", "2", "--certificate-lifetime", "15s"]);
    let path = credential(&cluster, "default", &["--lifetime", "15s"]);
    let other = mount(&cluster, &path);
    let first = administrator_of(&cluster);
    let held = fs::File::create(other.join("held")).unwrap();
    held.lock().unwrap();
    let renewals = || {
        fs::read_to_string(cluster.dir.join("logs/mount.log"))
            .unwrap()
            .matches("took up a new credential")
            .count()
    };
    // By the eighth, the first five have expired and their connections with them.
    for round in (0..).take_while(|_| renewals() < 8) {
        let bytes = noise(round, 300_000);
        let name = format!("{round}/file");
        fs::create_dir(cluster.root.join(round.to_string())).unwrap();
        write_durably(&cluster.root.join(&name), &bytes);
        assert_holds(&other.join(&name), &bytes);
        if Config::load(&path).unwrap().credential.is_due(SystemTime::now()) {
            succeed(
                cluster
                    .cpfs(&["volume", "credential", "default", "--lifetime", "15s", "--output"])
                    .arg(&path),
            );
        }
    }
    assert!(fs::File::open(cluster.root.join("held")).unwrap().try_lock().is_err());
    knock(&cluster, "meta-0-0", Some(&first)).unwrap_err();
    cluster.wait_for_status("/phase", "Ready");
    cluster.run(&["scrub"]);
}

fn administrator_of(cluster: &Cluster) -> Credential {
    Config::load(&cluster.dir.join("client.yaml")).unwrap().credential
}

#[test]
fn keys_are_only_in_files_that_their_owner_alone_can_read() {
    let cluster = Cluster::start(&[]);
    let issued = cluster.scratch.join("issued.yaml");
    succeed(cluster.cpfs(&["volume", "credential", "default", "--output"]).arg(&issued));
    let found = succeed(
        Command::new("grep")
            .args(["--recursive", "--files-with-matches", "PRIVATE KEY"])
            .arg(&cluster.dir)
            .arg(&issued),
    );
    assert_eq!(found.lines().count(), 4, "{found}");
    for path in found.lines() {
        assert_eq!(fs::metadata(path).unwrap().mode() & 0o777, 0o600, "{path}");
    }
}

#[test]
fn a_ca_that_openssl_made_can_issue_whatever_the_form_of_its_key() {
    let mut cluster = Cluster::start(&[]);
    for make_key in
        ["genrsa -traditional 2048", "ecparam -name secp384r1 -genkey -noout", "genpkey -algorithm ed25519"]
    {
        let script =
            format!("openssl {make_key} | tee key && openssl req -x509 -key key -subj /O=Example/CN=Storage");
        let pem = succeed(Command::new("sh").args(["-ec", &script]).current_dir(&*cluster.scratch));
        cluster.dev_up.stop();
        fs::write(cluster.dir.join("authority.pem"), Authority::adopt("test", &pem).unwrap().to_text())
            .unwrap();
        cluster.start_again(&[]);
        write_durably(&cluster.root.join("file"), make_key.as_bytes());
    }
    for flags in ["/DC=com/DC=example", "/CN=Narrow -addext nameConstraints=permitted\\;DNS:example.com"] {
        let script = format!("cat key; openssl req -x509 -key key -subj {flags}");
        let pem = succeed(Command::new("sh").args(["-ec", &script]).current_dir(&*cluster.scratch));
        assert!(Authority::adopt("test", &pem).err().unwrap().to_string().contains("not accepted"));
    }
}
