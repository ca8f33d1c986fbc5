// A Kalman filter as it is written by hand on Eigen: sizes fixed by -DSTATES and -DREADINGS, the
// short update, no missing values and no checks. Arrays arrive in row order.
#include <Eigen/Dense>
#include <cmath>

using State = Eigen::Matrix<double, STATES, 1>;
using Reading = Eigen::Matrix<double, READINGS, 1>;
using Square = Eigen::Matrix<double, STATES, STATES>;
using Gain = Eigen::Matrix<double, STATES, READINGS>;
using Noise = Eigen::Matrix<double, READINGS, READINGS>;

// Fills x_out and P_out for each row, and returns the log-likelihood.
extern "C" double filter(const double *transition, const double *process, const double *sensor,
                         const double *noise, const double *x0, const double *P0, const double *z,
                         double *x_out, double *P_out, long rows) {
    const Square F = Square::Map(transition).transpose(), Q = Square::Map(process);
    const Eigen::Matrix<double, READINGS, STATES> H = Gain::Map(sensor).transpose();
    const Noise R = Noise::Map(noise);
    State x = State::Map(x0);
    Square P = Square::Map(P0);
    double deviance = rows * READINGS * std::log(2 * M_PI);
    for (long row = 0; row < rows; ++row) {
        const Reading innovation = Reading::Map(z + row * READINGS) - H * x;
        const Gain cross = P * H.transpose();
        const Noise S = H * cross + R;
        const Noise weights = S.inverse();
        const Gain K = cross * weights;
        x += K * innovation;
        P -= K * cross.transpose();
        P = ((P + P.transpose()) * 0.5).eval();
        deviance += innovation.dot(weights * innovation) + std::log(S.determinant());
        State::Map(x_out + row * STATES) = x;
        Square::Map(P_out + row * STATES * STATES) = P;
        x = F * x;
        P = F * P * F.transpose() + Q;
    }
    return -deviance / 2;
}
