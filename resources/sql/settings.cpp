#include "resources/sql/settings.hpp"

#include "base/keyword.hpp"

namespace troth::sql {
namespace {

/// A duration, or 0 for "never".
std::optional<Duration> limit_of(Settings& settings, std::string_view key) {
  return config::as_keyword(settings.text(key).value_or("")) == "never" ? Duration::zero()
                                                                        : settings.duration(key);
}

}  // namespace

CredentialSource read_credentials(Settings& settings) {
  const std::optional<std::filesystem::path> password = settings.path("password_file");
  const std::optional<std::filesystem::path> user = settings.path("user_file");
  return password || user ? credentials_from_files(password.value_or(""), user.value_or("")) : nullptr;
}

PoolOptions read_pool_options(Settings& settings) {
  constexpr std::uint64_t largest_pool = 10'000;
  PoolOptions options;
  options.pool = settings.count("pool", 1, largest_pool).value_or(options.pool);
  options.pool_wait = settings.duration("pool_wait").value_or(options.pool_wait);
  options.reply_timeout = settings.duration("reply_timeout").value_or(options.reply_timeout);
  options.statement_cache =
      settings.count("statement_cache", 0, UINT16_MAX).value_or(options.statement_cache);
  options.max_lifetime = limit_of(settings, "max_lifetime").value_or(options.max_lifetime);
  options.idle_timeout = limit_of(settings, "idle_timeout").value_or(options.idle_timeout);
  options.pooler_keeps_sessions = settings.flag("pooler_keeps_sessions");
  options.credentials = read_credentials(settings);
  return options;
}

}  // namespace troth::sql
