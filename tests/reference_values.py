"""Figures from a separate implementation. Never replace them with this project's own output.

Throughputs are per slot, summed over users, for H = 1000 and the environment's usual start.
"""

# random: exact. bound, price: the Lagrangian's minimum over one price, and where it lies.
# long_run_bound: the same for H → ∞, from a linear programme. optimum: by dynamic programming.
# simulated: expected throughput over 1000 episodes, with max_age 32.
SCENARIOS = {
    "onoff": {
        "random": 2.8758169934640523,
        "price": 0.8947655398181616,
        "bound": 3.5920820005322334,
        "long_run_bound": 3.5920520880107767,
        "simulated": {
            "static": {"mean": 3.5294, "stderr": 0.0001},
            "myopic": {"mean": 3.58155, "stderr": 5e-05},
            "mgf": {"mean": 3.58155, "stderr": 5e-05},
            "whittle": {"mean": 3.58155, "stderr": 5e-05},
        },
    },
    "onoff-small": {
        "random": 0.718954248366013,
        "price": 0.8982035360275814,
        "bound": 0.8982352903729692,
        "long_run_bound": 0.898203590900972,
        "optimum": 0.8979238754059027,
        "simulated": {
            "static": {"mean": 0.88235, "stderr": 1e-05},
            "myopic": {"mean": 0.89792, "stderr": 1e-05},
            "mgf": {"mean": 0.89792, "stderr": 1e-05},
            "whittle": {"mean": 0.89792, "stderr": 1e-05},
        },
    },
    "three-state": {
        "random": 11.6864489237738,
        "price": 3.2539086581152366,
        "bound": 14.130752316174297,
        "long_run_bound": 14.127024269935859,
        "simulated": {
            "static": {"mean": 11.69707, "stderr": 0.00174},
            "myopic": {"mean": 13.7564, "stderr": 0.00342},
            "mgf": {"mean": 14.09586, "stderr": 0.00425},
            "whittle": {"mean": 14.09699, "stderr": 0.00426},
        },
    },
    "bursty": {
        "random": 1.4999999999999978,
        "price": 0.7995564547833638,
        "bound": 2.485811187097932,
        "long_run_bound": 2.4831115607192906,
        "simulated": {
            "static": {"mean": 1.49947, "stderr": 0.00068},
            "myopic": {"mean": 2.45117, "stderr": 0.00069},
            "mgf": {"mean": 2.45123, "stderr": 0.00069},
            "whittle": {"mean": 2.4511, "stderr": 0.00069},
        },
    },
    "trap": {
        "random": 0.9500000000000005,
        "price": 0.5500000000051696,
        "bound": 1.7101644385010042,
        "long_run_bound": 1.70894049611691,
        "simulated": {
            "static": {"mean": 1.1, "stderr": 0.0},
            "myopic": {"mean": 1.12514, "stderr": 0.00067},
            "mgf": {"mean": 1.62765, "stderr": 0.00199},
            "whittle": {"mean": 1.62759, "stderr": 0.002},
        },
    },
    "trap-small": {
        "random": 0.4749999999999996,
        "price": 0.5500000000051696,
        "bound": 0.6568893944098751,
        "long_run_bound": 0.6565485178415322,
        "optimum": 0.6458002429360895,
        "simulated": {
            "static": {"mean": 0.55, "stderr": 0.0},
            "myopic": {"mean": 0.55136, "stderr": 6e-05},
            "mgf": {"mean": 0.64523, "stderr": 0.00048},
            "whittle": {"mean": 0.64516, "stderr": 0.00048},
        },
    },
    "alternating": {
        "random": 1.649999999999999,
        "price": 0.7499999999767442,
        "bound": 2.478157024790226,
        "long_run_bound": 2.4772727272608215,
        "simulated": {
            "static": {"mean": 1.79981, "stderr": 0.00041},
            "myopic": {"mean": 2.33012, "stderr": 0.00016},
            "mgf": {"mean": 2.36348, "stderr": 0.00018},
            "whittle": {"mean": 2.36125, "stderr": 0.00019},
        },
    },
    "spread": {
        "random": 1.701480494447078,
        "price": 0.717483242641556,
        "bound": 2.46592429345601,
        "long_run_bound": 2.464701280725704,
        "simulated": {
            "static": {"mean": 1.73635, "stderr": 0.00016},
            "myopic": {"mean": 2.0163, "stderr": 0.00046},
            "mgf": {"mean": 2.43374, "stderr": 0.00124},
            "whittle": {"mean": 2.43291, "stderr": 0.00122},
        },
    },
}

# The Lagrangian bound with queues, and with the fair objective.
TASK_BOUNDS = {"busy": 4.14688, "latency": 2.575245, "fair-trap": 0.144084, "fair-spread": 0.186395}

# Average-reward indices, [state][age - 1].
WHITTLE = [
    {
        "p": 0.6,
        "r": 0.5,
        "index": [
            [0.5, 0.5714286, 0.5801887, 0.5812529, 0.5813789],
            [0.6, 0.5833333, 0.58159, 0.5814148, 0.5813973],
        ],
    },
    {
        "p": 0.9,
        "r": 0.75,
        "index": [
            [0.75, 0.8764045, 0.8947655, 0.8976519, 0.898115],
            [0.9, 0.8984772, 0.8982447, 0.8982098, 0.8982045],
        ],
    },
    {
        "p": 0.8,
        "r": 0.5,
        "index": [
            [0.5, 0.6956522, 0.7540323, 0.7723545, 0.7783219],
            [0.8, 0.787234, 0.7830803, 0.7818023, 0.781416],
        ],
    },
    {
        "p": 0.8,
        "r": 0.2,
        "index": [
            [0.2, 0.3928571, 0.5189873, 0.5947187, 0.640094],
            [0.8, 0.7727273, 0.7524752, 0.7384937, 0.7293201],
        ],
    },
    {
        "p": 0.1,
        "r": 0.5,
        "index": [
            [0.5, 0.375, 0.4807692, 0.462766, 0.4807692],
            [0.1, 0.4807692, 0.4030612, 0.4807692, 0.4677626],
        ],
    },
    {
        "p": 0.2,
        "r": 0.9,
        "index": [
            [0.9, 0.2903226, 0.7894737, 0.5043249, 0.7894737],
            [0.2, 0.7894737, 0.4423077, 0.7894737, 0.600683],
        ],
    },
    {
        "transition": [[0.8, 0.2, 0.0], [0.1, 0.8, 0.1], [0.0, 0.2, 0.8]],
        "snr": [0.5, 6.31, 39.81],
        "index": [
            [1.0419, 1.6254, 2.1129, 2.4759, 2.7415],
            [3.0713, 3.3266, 3.5398, 3.6929, 3.7966],
            [4.8547, 4.7633, 4.6691, 4.5772, 4.4911],
        ],
    },
    {
        "transition": [[0.5, 0.4, 0.1], [0.25, 0.5, 0.25], [0.1, 0.4, 0.5]],
        "snr": [0.5, 6.31, 39.81],
        "index": [
            [1.9755, 2.7229, 3.0281, 3.1541, 3.2149],
            [3.1793, 3.2539, 3.2647, 3.2661, 3.2663],
            [3.8819, 3.5471, 3.385, 3.3149, 3.2859],
        ],
    },
]

# Fits to eight drive logs of Raca, Leahy, Sreenan and Quinlan, "Beyond Throughput, The Next
# Generation: A 5G Dataset with Channel and Context Metrics" (ACM MMSys 2020), with column SNR cut
# at 0 and 10 dB. counts: pairs of consecutive rows. rates: each state's mean of log2(1 + SNR).
DRIVES = {
    "drive-1.csv": {
        "rows": 2617,
        "missing": 0,
        "counts": [[324, 77, 28], [77, 1027, 92], [28, 92, 871]],
        "rates": [0.5239178274676606, 1.9153088407343355, 5.56923299673514],
    },
    "drive-2.csv": {
        "rows": 1338,
        "missing": 346,
        "counts": [[247, 32, 7], [31, 293, 38], [8, 37, 297]],
        "rates": [0.4657913134735175, 1.933233306747173, 5.650792513100322],
    },
    "drive-3.csv": {
        "rows": 2887,
        "missing": 0,
        "counts": [[907, 95, 19], [98, 832, 68], [15, 71, 781]],
        "rates": [0.46670832639739096, 1.9335460761770191, 5.17738823617667],
    },
    "drive-4.csv": {
        "rows": 2576,
        "missing": 0,
        "counts": [[306, 82, 24], [79, 1153, 82], [27, 78, 744]],
        "rates": [0.565877610069446, 1.9231077609549934, 5.518347948020004],
    },
    "drive-5.csv": {
        "rows": 1981,
        "missing": 0,
        "counts": [[431, 58, 16], [59, 612, 47], [15, 48, 694]],
        "rates": [0.5209643922586529, 1.9317673598810141, 5.822183040177352],
    },
    "drive-6.csv": {
        "rows": 1741,
        "missing": 0,
        "counts": [[501, 84, 6], [79, 653, 42], [11, 37, 327]],
        "rates": [0.5332403288697608, 1.7870163794807612, 5.293861501169442],
    },
    "drive-7.csv": {
        "rows": 2468,
        "missing": 627,
        "counts": [[281, 76, 29], [77, 868, 66], [29, 66, 347]],
        "rates": [0.5525515371442008, 1.8639903589287625, 5.656656910897537],
    },
    "drive-8.csv": {
        "rows": 3574,
        "missing": 602,
        "counts": [[1136, 128, 15], [127, 899, 58], [16, 57, 534]],
        "rates": [0.4290945385240283, 1.780489257659389, 5.769526353518958],
    },
}
