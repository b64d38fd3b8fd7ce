#include "resources/service/wire/secrets.hpp"

#include <troth/errors.hpp>

#include <fstream>

namespace troth::wire {
namespace {

constexpr std::size_t shortest_secret = 16;
constexpr std::size_t most_secrets = 8;
constexpr std::uintmax_t largest_secret_file = 65536;
constexpr Duration look_interval{1000};

}  // namespace

void check_secret(const std::string& secret, const std::string& key) {
  if (secret.size() >= shortest_secret) return;
  throw ConfigError{
      key + (secret.empty() ? " is missing" : " has fewer than 16 characters") +
      "\nhint: make one with `openssl rand -hex 16`, and give it to the service and its callers"};
}

Secrets::Secrets(std::string secret, std::string other_secret, std::filesystem::path file)
    : file_(std::move(file)) {
  if (!file_.empty()) {
    if (!secret.empty() || !other_secret.empty())
      throw ConfigError{"secret_file cannot go with a secret\nhint: put each secret on a line of the file"};
    list_ = std::make_shared<const List>(read_file());
    return;
  }
  check_secret(secret, "secret");
  List list{std::move(secret)};
  if (!other_secret.empty()) check_secret(list.emplace_back(std::move(other_secret)), "other_secret");
  list_ = std::make_shared<const List>(std::move(list));
}

Secrets::List Secrets::read_file() const {
  const std::string title = "secret_file " + quote(file_.native());
  std::error_code error;
  // Only a plain file has a size, and a pipe would block.
  const std::uintmax_t size = std::filesystem::file_size(file_, error);
  std::ifstream lines;
  if (!error && size <= largest_secret_file) lines.open(file_);
  if (!lines.is_open())
    throw ConfigError{title + " cannot be read\nhint: name a small file that this user can read"};
  List list;
  for (std::string line; std::getline(lines, line);) {
    if (line.ends_with('\r')) line.pop_back();
    if (!line.empty()) check_secret(list.emplace_back(std::move(line)), "a line of " + title);
  }
  if (list.empty() || list.size() > most_secrets) throw ConfigError{title + " must hold from 1 to 8 secrets"};
  return list;
}

std::shared_ptr<const Secrets::List> Secrets::current() {
  std::unique_lock lock{mutex_};
  if (file_.empty() || Deadline::clock::now() < next_look_) return list_;
  next_look_ = after(look_interval);
  lock.unlock();
  std::shared_ptr<const List> fresh;
  try {
    fresh = std::make_shared<const List>(read_file());
  } catch (const ConfigError&) {
    // It may be half written.
  }
  lock.lock();
  if (fresh) list_ = std::move(fresh);
  return list_;
}

}  // namespace troth::wire
