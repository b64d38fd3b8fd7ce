#pragma once

#include <troth/options.hpp>

inline const troth::Options nested{.propagation = troth::Propagation::nested};
inline const troth::Options requires_new{.propagation = troth::Propagation::requires_new};
inline const troth::Options alone{.propagation = troth::Propagation::not_supported};
