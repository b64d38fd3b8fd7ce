#pragma once

#include <troth/check.hpp>

#include <libpq-fe.h>

#include <optional>

namespace troth::postgres {

/// How a connection reaches its server.
struct Transport {
  enum class Protection {
    none,
    encrypted,      ///< Anyone could be at the other end.
    chain_checked,  ///< Anyone with a certificate from the same authority could.
    verified,
  };

  [[nodiscard]] static Transport of(PGconn* connection);

  /// Nothing if it stays on this host, or is verified.
  [[nodiscard]] std::optional<Check> note() const;

  bool leaves_the_host = false;
  Protection protection = Protection::none;
};

}  // namespace troth::postgres
