//! Has the C compiler check each size, offset, type and value of the bindings against the system's
//! header. C takes an enum and its integer type to be compatible, so types can be compared whole.

use std::{
    ffi::{CString, c_void},
    io::{self, Write},
    process::{Command, Stdio},
};

use super::{
    constants::constant_claims,
    library::{SONAME, functions, symbol},
    structs::{ibv_port_attr, struct_claims},
};

/// A type that C has too.
pub(super) trait CType {
    fn in_c() -> String;
}

macro_rules! c_types {
    ($($type:ty: $name:literal),*) => {$(
        impl CType for $type {
            fn in_c() -> String {
                $name.into()
            }
        }
    )*};
}

c_types!((): "void", c_void: "void", i32: "int", usize: "size_t");
c_types!(u8: "uint8_t", u16: "uint16_t", u32: "uint32_t", u64: "uint64_t", i8: "int8_t");

impl<T: CType> CType for *mut T {
    fn in_c() -> String {
        format!("__typeof__({}) *", T::in_c())
    }
}

impl<T: CType> CType for *const T {
    fn in_c() -> String {
        format!("__typeof__({}) const *", T::in_c())
    }
}

impl<T: CType, const N: usize> CType for [T; N] {
    fn in_c() -> String {
        format!("__typeof__({})[{N}]", T::in_c())
    }
}

macro_rules! c_functions {
    ($(($($argument:ident)*))*) => {$(
        impl<R: CType, $($argument: CType),*> CType for unsafe extern "C" fn($($argument),*) -> R {
            fn in_c() -> String {
                let arguments: &[String] = &[$($argument::in_c()),*];
                let list = if arguments.is_empty() { "void".into() } else { arguments.join(", ") };
                format!("__typeof__({}) (*)({list})", R::in_c())
            }
        }
    )*};
}

c_functions!(() (A) (A B) (A B C) (A B C D) (A B C D E) (A B C D E F));

pub(super) fn whole<T: CType>() -> Option<String> {
    let (name, size, alignment) = (T::in_c(), size_of::<T>(), align_of::<T>());
    Some(format!(
        "sizeof({name}) == {size} && _Alignof({name}) == {alignment}"
    ))
}

pub(super) fn prefix<T: CType>() -> Option<String> {
    Some(format!("sizeof({}) >= {}", T::in_c(), size_of::<T>()))
}

pub(super) fn opaque<T: CType>() -> Option<String> {
    assert_eq!(size_of::<T>(), 0);
    None
}

pub(super) fn field<S: CType, T: CType>(name: &str, offset: usize) -> Option<String> {
    let owner = S::in_c();
    let has_type = has_type(&format!("(({owner} *)0)->{name}"), &T::in_c());
    (!name.starts_with('_')).then(|| format!("offsetof({owner}, {name}) == {offset} && {has_type}"))
}

/// Rust's `c_char` is one of the two bytes, and C's `char` is a third type.
fn has_type(value: &str, wanted: &str) -> String {
    let is = |wanted: &str| format!("__builtin_types_compatible_p(__typeof__({value}), {wanted})");
    let as_text = wanted.replace(&format!("({})", std::ffi::c_char::in_c()), "(char)");
    format!("({} || {})", is(wanted), is(&as_text))
}

/// Fails with what the compiler said.
fn compile(claims: &[String]) -> Result<(), String> {
    let mut compiler = Command::new("cc")
        .args(["-fsyntax-only", "-x", "c", "-"])
        .stdin(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .map_err(|cause| format!("cannot run cc: {cause}"))?;
    let mut source = "#include <stddef.h>\n#include <infiniband/verbs.h>\n".to_owned();
    for claim in claims {
        source += &format!("_Static_assert({claim}, {claim:?});\n");
    }
    let mut input = compiler.stdin.take().unwrap();
    let output = std::thread::scope(|scope| {
        scope.spawn(move || input.write_all(source.as_bytes()));
        compiler.wait_with_output().unwrap()
    });
    match output.status.success() {
        true => Ok(()),
        false => Err(String::from_utf8_lossy(&output.stderr).into()),
    }
}

/// If not, says that `case` is skipped, which CI does not allow.
pub(super) fn has_header(case: &str) -> bool {
    let Err(cause) = compile(&[]) else {
        return true;
    };
    assert!(std::env::var_os("CI").is_none(), "{cause}");
    // The test runner would swallow `eprintln!`.
    let _ = writeln!(io::stderr(), "SKIPPED: {case}; install libibverbs-dev");
    false
}

#[test]
fn the_bindings_agree_with_the_header() {
    if !has_header("the_bindings_agree_with_the_header") {
        return;
    }
    let mut claims = [constant_claims(), struct_claims()].concat();
    for (name, _, signature) in functions() {
        claims.push(has_type(&format!("&({name})"), &signature));
    }
    // The exported `ibv_query_port` writes up to the first field that was added after it.
    let written = size_of::<ibv_port_attr>();
    claims.push(format!(
        "offsetof(struct ibv_port_attr, port_cap_flags2) == {written}"
    ));
    compile(&claims).unwrap_or_else(|said| panic!("{said}"));
}

#[test]
fn a_wrong_binding_is_caught() {
    if !has_header("a_wrong_binding_is_caught") {
        return;
    }
    let signature = <unsafe extern "C" fn(u64) -> i32>::in_c();
    for claim in [
        whole::<ibv_port_attr>().unwrap(),
        field::<ibv_port_attr, u16>("lid", 32).unwrap(),
        field::<ibv_port_attr, u32>("lid", 34).unwrap(),
        has_type("&ibv_fork_init", &signature),
    ] {
        let said = compile(&[claim]).unwrap_err();
        assert!(said.contains("assert"), "{said}");
    }
}

/// The header describes each function's default version.
#[test]
fn each_function_is_taken_at_its_default_version() {
    if !has_header("each_function_is_taken_at_its_default_version") {
        return;
    }
    // SAFETY: the name is terminated.
    let handle = unsafe { libc::dlopen(SONAME.as_ptr(), libc::RTLD_NOW) };
    assert!(!handle.is_null());
    for (name, version, _) in functions() {
        let terminated = CString::new(name).unwrap();
        // SAFETY: the handle is open, and the name is terminated.
        let (ours, default) = unsafe {
            let default = libc::dlsym(handle, terminated.as_ptr());
            (symbol(handle, name, version), default)
        };
        assert!(!ours.is_null() && ours == default, "{name}");
    }
}
