//! A Valkey or Redis server of our own, and its own benchmark tool.

use std::fs;
use std::net::{Ipv4Addr, TcpListener};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use tempfile::TempDir;

use super::driver::Tuning;
use super::resp::Endpoint;
use crate::workload::{KEY_PREFIX, Workload};
use crate::{Error, Result, Stop};

const POLL: Duration = Duration::from_millis(5);
const TIMEOUT: Duration = Duration::from_secs(60);
/// The benchmark tool replaces this with as many digits of a random number.
const RANDOM_NUMBER: &str = "__rand_int__";

/// Valkey's program for `job` if it is installed, and otherwise Redis's.
pub(super) fn find(job: &str) -> Option<PathBuf> {
    let path = std::env::var_os("PATH")?;
    ["valkey", "redis"].iter().find_map(|name| {
        let mut programs =
            std::env::split_paths(&path).map(|dir| dir.join(format!("{name}-{job}")));
        programs.find(|program| program.is_file())
    })
}

/// A process that is killed when this is dropped.
struct Process(Child);

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

impl Process {
    /// Waits until it ends or `is_ready`, and returns whether it still runs.
    fn watch(&mut self, stop: &Stop, is_ready: impl Fn() -> bool) -> Result<bool> {
        let start = Instant::now();
        while matches!(self.0.try_wait(), Ok(None)) {
            stop.check()?;
            if is_ready() {
                return Ok(true);
            }
            if start.elapsed() > TIMEOUT {
                return Err(Error::Failed("a program of the peer's hangs".into()));
            }
            thread::sleep(POLL);
        }
        Ok(false)
    }
}

pub(super) struct Peer {
    /// Its program and version.
    pub name: String,
    pub unix: Endpoint,
    pub tcp: Endpoint,
    /// Whether its client must run on its core.
    pub shares_core: bool,
    /// Ends the server if this process is killed. It is dropped first, while that id is ours.
    _guard: Process,
    process: Process,
    dir: TempDir,
}

impl Peer {
    /// Starts a server that keeps nothing on disk. It inherits the calling thread's cores.
    pub fn start(program: &Path, shares_core: bool, stop: &Stop) -> Result<Self> {
        let os = |what| move |cause| Error::Os(what, cause);
        let dir = TempDir::with_prefix("kairos-peer-").map_err(os("make a folder"))?;
        let (socket, log) = (dir.path().join("socket"), dir.path().join("log"));
        let address =
            TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).and_then(|free| free.local_addr());
        let address = address.map_err(os("find a free port"))?;
        let version = Command::new(program).arg("--version").output();
        let version = version.map_err(os("run the peer"))?.stdout;
        let version = String::from_utf8_lossy(&version);
        let version = version.split(' ').find_map(|word| word.strip_prefix("v="));
        let child = Command::new(program)
            .args(["--bind", "127.0.0.1", "--port", &address.port().to_string()])
            .args(["--save", "", "--appendonly", "no", "--dir", "."])
            .args(["--unixsocket", "socket", "--unixsocketperm", "700"])
            .current_dir(dir.path())
            .stdin(Stdio::null())
            .stdout(fs::File::create(&log).map_err(os("make the peer's log"))?)
            .spawn();
        let mut process = Process(child.map_err(os("start the peer"))?);
        let guard = Command::new("/bin/sh")
            .args(["-c", r#"trap "" HUP; read -r _; kill "$0""#])
            .arg(process.0.id().to_string())
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .spawn();
        let guard = Process(guard.map_err(os("start a shell"))?);
        // It binds its port first, so once its socket answers, the port is known to be its own.
        if !process.watch(stop, || UnixStream::connect(&socket).is_ok())? {
            let log = fs::read_to_string(log).unwrap_or_default();
            let (program, last) = (program.display(), log.lines().last().unwrap_or_default());
            return Err(Error::Failed(format!("{program} did not start: {last}")));
        }
        let file = program.file_name().unwrap_or_default().display();
        Ok(Self {
            name: format!("{file} {}", version.unwrap_or("of unknown version")),
            unix: Endpoint::Unix(socket),
            tcp: Endpoint::Tcp(address),
            shares_core,
            _guard: guard,
            process,
            dir,
        })
    }

    pub fn pid(&self) -> u32 {
        self.process.0.id()
    }

    /// Whether the benchmark tool can spell the workload's keys.
    pub fn tool_fits(workload: &Workload) -> bool {
        workload.key_bytes >= KEY_PREFIX.len() + RANDOM_NUMBER.len()
    }

    /// The MGETs a second that `tool` gets, of uniformly drawn keys of the workload's.
    pub fn run_tool(
        &self,
        tool: &Path,
        workload: &Workload,
        tuning: &Tuning,
        requests: u64,
        stop: &Stop,
    ) -> Result<f64> {
        let (mut command, output) = (Command::new(tool), self.dir.path().join("tool"));
        match &tuning.endpoint {
            Endpoint::Unix(path) => command.arg("-s").arg(path),
            Endpoint::Tcp(at) => command.args(["-h", "127.0.0.1", "-p", &at.port().to_string()]),
        };
        let (connections, depth) = (tuning.connections as u64, tuning.depth as u64);
        for (flag, number) in [
            ("-c", connections),
            ("-P", depth),
            ("-n", requests),
            ("-r", workload.keys),
        ] {
            command.args([flag, &number.to_string()]);
        }
        let width = workload.key_bytes - KEY_PREFIX.len();
        let key = format!("{KEY_PREFIX}{RANDOM_NUMBER:0>width$}");
        command
            .args(["--csv", "MGET"])
            .args(vec![key; workload.txn_keys]);
        let child = fs::File::create(&output).and_then(|file| command.stdout(file).spawn());
        Process(child.map_err(|cause| Error::Os("start the peer's benchmark", cause))?)
            .watch(stop, || false)?;
        let csv = fs::read_to_string(output).unwrap_or_default();
        let rate = |line: &str| line.split(',').nth(1)?.trim_matches('"').parse().ok();
        let unreadable = || Error::Failed(format!("{} printed no rate: {csv:?}", tool.display()));
        csv.lines().find_map(rate).ok_or_else(unreadable)
    }
}
