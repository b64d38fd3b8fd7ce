#pragma once

#include "resources/mariadb/url.hpp"
#include "resources/mariadb/wire.hpp"

#include <troth/credentials.hpp>

namespace troth::mariadb {

/// Logs in, with the TLS that the url asks for. Throws MariaDbError.
Task<Wire::Handle> dial(const Url& url, CredentialSource credentials, Limits limits);

[[nodiscard]] MariaDbError cannot_connect(const Url& url, const std::string& why,
                                          unsigned number = code::connection_lost);

}  // namespace troth::mariadb
