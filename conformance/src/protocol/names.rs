//! Enums whose variants have names in flags, files and reports.

/// Declares an enum whose variants are each followed by their name, with `ALL`, `name` and `Display`.
macro_rules! named_enum {
    ($(#[$meta:meta])* $vis:vis enum $type:ident { $($(#[$doc:meta])* $variant:ident $name:literal)* }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        $vis enum $type {
            $($(#[$doc])* $variant,)*
        }

        #[allow(dead_code, reason = "not every enum is both listed and parsed")]
        impl $type {
            /// Every one, in order.
            $vis const ALL: &'static [Self] = &[$(Self::$variant,)*];

            /// Its name in flags and files.
            $vis const fn name(self) -> &'static str {
                match self { $(Self::$variant => $name,)* }
            }

            pub(crate) fn named(name: &str) -> Option<Self> {
                Self::ALL.iter().copied().find(|it| it.name() == name)
            }
        }

        impl std::fmt::Display for $type {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.pad(self.name())
            }
        }
    };
}
pub(crate) use named_enum;
