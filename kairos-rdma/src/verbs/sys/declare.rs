//! Macros that declare a binding and, in tests, the claims that it makes about the C header.

macro_rules! constants {
    ($($(#[$meta:meta])* $name:ident: $type:ty = $value:expr;)*) => {
        $($(#[$meta])* pub const $name: $type = $value;)*

        #[cfg(test)]
        pub(super) fn constant_claims() -> Vec<String> {
            vec![$(format!("{} == {}", stringify!($name), $name)),*]
        }
    };
}

/// A `whole` struct has the size of C's, and Kairos may allocate it. A `prefix` stops after the
/// last field that Kairos uses, and an `opaque` one is only pointed to. A field whose name starts
/// with `_` takes the room of those that Kairos does not use. `as` names a member of a union.
macro_rules! structs {
    ($($(#[$meta:meta])* $extent:ident $name:ident {
        $($field:ident $(as $member:literal)?: $type:ty,)*
    })*) => {
        $(
            $(#[$meta])*
            #[repr(C)]
            pub struct $name {
                $(pub $field: $type,)*
            }

            structs!(@$extent $name);

            #[cfg(test)]
            impl super::header_test::CType for $name {
                fn in_c() -> String {
                    format!("struct {}", stringify!($name))
                }
            }
        )*

        #[cfg(test)]
        pub(super) fn struct_claims() -> Vec<String> {
            use super::header_test as c;
            let mut claims = Vec::new();
            $(
                claims.extend(c::$extent::<$name>());
                $(claims.extend(c::field::<$name, $type>(
                    [$($member,)? stringify!($field)][0],
                    std::mem::offset_of!($name, $field),
                ));)*
            )*
            claims
        }
    };
    (@opaque $name:ident) => {};
    (@prefix $name:ident) => {};
    (@whole $name:ident) => {
        impl Copy for $name {}

        impl Clone for $name {
            #[inline]
            fn clone(&self) -> Self {
                *self
            }
        }

        impl Default for $name {
            #[inline]
            fn default() -> Self {
                // SAFETY: it holds only numbers and raw pointers, for which zero is a valid value.
                unsafe { std::mem::zeroed() }
            }
        }
    };
}

/// Declares `Library`, the table of these functions, and a function that calls each through it.
/// Where a library lacks a function, the value after `else` is its result.
macro_rules! functions {
    ($($(#[$meta:meta])* $version:literal
        fn $name:ident($($argument:ident: $type:ty),*) $(-> $result:ty)? $(, else $absent:expr)?;
    )*) => {
        struct Library {
            $($name: unsafe extern "C" fn($($type),*) $(-> $result)?,)*
        }

        impl Library {
            /// Fails with the name of a function that is missing.
            ///
            /// # Safety
            ///
            /// `handle` is from `dlopen`, and is never closed.
            unsafe fn resolve(handle: *mut c_void) -> Result<Self, &'static str> {
                Ok(Self {$($name: {
                    type Function = unsafe extern "C" fn($($type),*) $(-> $result)?;
                    // SAFETY: the handle is valid.
                    let found = unsafe { symbol(handle, stringify!($name), $version) };
                    // SAFETY: it is null, or this version of the function, which has this type.
                    let found = unsafe { mem::transmute::<*mut c_void, Option<Function>>(found) };
                    $(let found = found.or({
                        extern "C" fn absent() -> u32 {
                            $absent
                        }
                        Some(absent)
                    });)?
                    found.ok_or(stringify!($name))?
                },)*})
            }
        }

        $(
            $(#[$meta])*
            pub unsafe fn $name($($argument: $type),*) $(-> $result)? {
                // SAFETY: the caller keeps to the function's manual.
                unsafe { (loaded().$name)($($argument),*) }
            }
        )*

        /// Each function's name, version and type in C.
        #[cfg(test)]
        pub(super) fn functions() -> Vec<(&'static str, &'static CStr, String)> {
            use super::header_test::CType;
            vec![$((
                stringify!($name),
                $version,
                <unsafe extern "C" fn($($type),*) $(-> $result)?>::in_c(),
            )),*]
        }
    };
}
