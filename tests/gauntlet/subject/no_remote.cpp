#include "tests/gauntlet/subject/remote.hpp"

#include <stdexcept>

namespace gauntlet {

bool has_services() { return false; }

troth::Task<> request(troth::Manager& /*manager*/, troth::Scope& /*scope*/, const Step& /*step*/) {
  throw std::logic_error{"this Troth has no services"};
}

std::shared_ptr<void> take_requests(troth::Manager& /*manager*/, const std::string& /*address*/,
                                    const boost::asio::any_io_executor& /*loop*/) {
  throw std::logic_error{"this Troth has no services"};
}

}  // namespace gauntlet
