//! Runs a test against `fake.c` in place of libibverbs, for devices and faults that the lab lacks.

use std::{
    collections::BTreeMap,
    env,
    ffi::{CString, c_char, c_void},
    fs, mem,
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
    process::{self, Command},
};

use super::{header_test::has_header, library};

/// Set in the process that has the fake.
const FOLDER_VARIABLE: &str = "KAIROS_TEST_FAKE_VERBS";

pub struct Fake {
    library: *mut c_void,
    /// Stands for the device's entry in sysfs.
    entry: PathBuf,
}

/// What the fake has handed out.
#[derive(Debug, PartialEq)]
#[repr(C)]
pub struct Counts {
    pub contexts: i32,
    pub regions: i32,
    /// Including those that have ended.
    pub registrations: i32,
}

impl Fake {
    /// A process loads one library for good, so the test named `case` is run again in a new one.
    pub fn run(case: &str, test: impl FnOnce(&Self)) {
        if let Some(folder) = env::var_os(FOLDER_VARIABLE) {
            // SAFETY: the name is terminated, and loading the fake runs no code.
            let library = unsafe { libc::dlopen(library::SONAME.as_ptr(), libc::RTLD_NOW) };
            assert!(!library.is_null());
            let entry = Path::new(&folder).join("uverbs0");
            return test(&Self { library, entry });
        }
        if !has_header(case) {
            return;
        }
        let folder = env::temp_dir().join(format!("kairos-{}-{case}", process::id()));
        fs::create_dir(&folder).unwrap();
        let output = build(&folder).and_then(|()| {
            let mut again = Command::new(env::current_exe().unwrap());
            again.arg(case).env(FOLDER_VARIABLE, &folder);
            succeed(again.env("LD_LIBRARY_PATH", &folder))
        });
        fs::remove_dir_all(&folder).unwrap();
        let output = output.unwrap_or_else(|said| panic!("{said}"));
        assert!(output.contains(" 1 passed"), "{output}");
    }

    /// Makes the device appear, with this `ibv_transport_type`.
    pub fn plug(&self, transport: i32) {
        fs::write(&self.entry, "").unwrap();
        let path = CString::new(self.entry.as_os_str().as_bytes()).unwrap();
        // SAFETY: that is the function's type, and the path is terminated.
        unsafe {
            self.function::<unsafe extern "C" fn(i32, *const c_char)>("plug")(
                transport,
                path.as_ptr(),
            );
        }
    }

    /// Removes the device without an event, as the kernel does with SoftRoCE.
    pub fn unplug(&self) {
        fs::remove_file(&self.entry).unwrap();
    }

    /// Sends an asynchronous event to the context that was opened last.
    pub fn raise(&self, kind: u32, port: i32) {
        // SAFETY: that is the function's type.
        unsafe { self.function::<extern "C" fn(u32, i32)>("raise")(kind, port) };
    }

    pub fn counts(&self) -> Counts {
        let mut counts = mem::MaybeUninit::uninit();
        // SAFETY: that is the function's type, and it writes all three numbers.
        unsafe {
            self.function::<unsafe extern "C" fn(*mut Counts)>("count")(counts.as_mut_ptr());
            counts.assume_init()
        }
    }

    /// What the fake was last given for this attribute.
    pub fn last(&self, attribute: &str) -> u32 {
        // SAFETY: each such variable is an unsigned int, which only the test's thread writes.
        unsafe { *self.function::<*const u32>(&format!("last_{attribute}")) }
    }

    /// # Safety
    ///
    /// `F` is the type of a pointer to `fake_{name}`.
    unsafe fn function<F>(&self, name: &str) -> F {
        let name = CString::new(format!("fake_{name}")).unwrap();
        // SAFETY: the library is open, and the name is terminated.
        let found = unsafe { libc::dlsym(self.library, name.as_ptr()) };
        assert!(!found.is_null(), "the fake lacks {name:?}");
        // SAFETY: the caller has named the type.
        unsafe { mem::transmute_copy(&found) }
    }
}

/// Gives each function its version. One that `fake.c` lacks does nothing, and returns zero.
fn build(folder: &Path) -> Result<(), String> {
    let (mut stubs, mut versions) = (String::new(), BTreeMap::<_, String>::new());
    for (name, version, _) in library::functions() {
        stubs += &format!("__attribute__((weak)) long {name}(void) {{ return 0; }}\n");
        *versions.entry(version.to_str().unwrap()).or_default() += &format!("{name}; ");
    }
    let node = |(version, names)| format!("{version} {{ {names} }};\n");
    let versions: String = versions.into_iter().map(node).collect();
    for (file, text) in [
        ("fake.c", include_str!("fake.c")),
        ("stubs.c", &stubs),
        ("versions", &versions),
    ] {
        fs::write(folder.join(file), text).unwrap();
    }
    let mut compiler = Command::new("cc");
    compiler.args(["-shared", "-fPIC", "-Wl,--version-script=versions"]);
    compiler.args(["fake.c", "stubs.c", "-o", library::SONAME.to_str().unwrap()]);
    succeed(compiler.current_dir(folder)).map(drop)
}

/// What the command said, as the error if it failed.
fn succeed(command: &mut Command) -> Result<String, String> {
    let output = command.output().map_err(|cause| cause.to_string())?;
    let said = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into();
    match output.status.success() {
        true => Ok(said),
        false => Err(said),
    }
}
