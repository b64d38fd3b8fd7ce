#pragma once

// The keys of troth.toml that all databases share.

#include "base/adapter.hpp"

#include <troth/pool_options.hpp>

namespace troth::sql {

/// Empty if the url has them.
[[nodiscard]] CredentialSource read_credentials(Settings& settings);
[[nodiscard]] PoolOptions read_pool_options(Settings& settings);

template <class Database, class Url>
ResourceBuilder read_database(Settings& settings, const config::Adapters& /*all*/) {
  const std::string url = settings.required(&Settings::text, "url");
  try {
    const Url checked{"", url};
  } catch (const ConfigError& error) {
    settings.refuse("url", error.what());
  }
  return [url, options = read_pool_options(settings)](Manager& manager, const std::string& name,
                                                      Access /*access*/) {
    manager.add<Database>(name, url, options);
  };
}

}  // namespace troth::sql
