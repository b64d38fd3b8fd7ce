#include "resources/postgres/transport.hpp"

#include "base/url_text.hpp"

#include <memory>

namespace troth::postgres {
namespace {

/// libpq gives no address for a Unix socket.
bool is_on_this_host(std::string_view address) { return address.empty() || detail::is_loopback(address); }

/// From the url, the service file or the environment.
std::string sslmode_of(PGconn* connection) {
  const std::unique_ptr<PQconninfoOption, void (*)(PQconninfoOption*)> options{PQconninfo(connection),
                                                                               PQconninfoFree};
  for (const PQconninfoOption* option = options.get(); option != nullptr && option->keyword != nullptr;
       ++option) {
    if (std::string_view{option->keyword} == "sslmode" && option->val != nullptr) return option->val;
  }
  return "";
}

Transport::Protection protection_of(PGconn* connection) {
  using Protection = Transport::Protection;
  if (PQgssEncInUse(connection) != 0) return Protection::verified;  // Kerberos proves both sides.
  if (PQsslInUse(connection) == 0) return Protection::none;
  const std::string mode = sslmode_of(connection);
  return mode == "verify-full" ? Protection::verified
         : mode == "verify-ca" ? Protection::chain_checked
                               : Protection::encrypted;
}

}  // namespace

Transport Transport::of(PGconn* connection) {
  return {!is_on_this_host(PQhostaddr(connection)), protection_of(connection)};
}

std::optional<Check> Transport::note() const {
  if (!leaves_the_host || protection == Protection::verified) return std::nullopt;
  return Check{
      Check::Level::note,
      protection == Protection::none ? "the connection to it is not encrypted"
      : protection == Protection::encrypted
          ? "the connection to it is encrypted, but its sslmode does not require a trusted certificate"
          : "the connection to it is encrypted, but its sslmode does not check the host's name",
      "add sslmode=verify-full to the url, and sslrootcert with the file of the server's CA"};
}

}  // namespace troth::postgres
