use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;

use kairos_client::Error;

use super::*;

#[test]
fn only_the_clients_secret_admits_a_client() {
    let dir = tempfile::tempdir().unwrap();
    let file = |secret: &str| {
        let (path, mut options) = (dir.path().join(secret), std::fs::OpenOptions::new());
        let mut file = options
            .write(true)
            .create_new(true)
            .mode(0o600)
            .open(&path)
            .unwrap();
        writeln!(file, "{secret}").unwrap();
        Some(path)
    };
    let setup = Setup::new(2, |cluster| {
        cluster.access.client_secret_file = file("the secret of the clients");
        cluster.access.peer_secret_file = file("the secret of the nodes");
    });
    setup.client().put("k", "v").unwrap();
    let address = setup.local.cluster.nodes[0].address.to_string();
    let connect = |secret: &str| {
        Client::builder()
            .timeout(PATIENCE)
            .secret(secret)
            .connect(&address)
    };
    assert_eq!(
        connect("the secret of the clients")
            .unwrap()
            .get("k")
            .unwrap()
            .unwrap(),
        "v"
    );
    for refused in [
        Client::connect(&address),
        connect("the secret of the nodes"),
    ] {
        let error = refused.unwrap_err();
        assert!(
            matches!(&error, Error::Config(message) if message.contains("secret")),
            "{error}"
        );
    }
}
